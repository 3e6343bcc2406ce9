"""Parquet, of which only the columns that are wanted are unpacked."""

import io

from gppi_cli.data.columns import Columns, Wanted
from gppi_cli.data.frames import from_frame
from gppi_cli.errors import InputError

SIGNATURE = b"PAR1"
# A value takes this many bytes once it is unpacked.
_BYTES_PER_VALUE = 8


def read_parquet(source: str, content: bytes, wanted: Wanted, limit: int) -> Columns:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        remedy = "install it with: pip install 'pyarrow>=16'"
        raise InputError(f"{source}: Parquet needs pyarrow, which is gppi's extra 'parquet'; {remedy}") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        header = file.schema_arrow.names
        positions = wanted.locate(header, source)
        used = [header[i] for i in sorted({*positions.values(), *wanted.locate_picks(header, source).values()})]
        if file.metadata.num_rows * len(used) * _BYTES_PER_VALUE > limit:
            raise InputError(f"{source}: holds more than the limit of {limit // _BYTES_PER_VALUE:,} values")
        frame = file.read(used, use_threads=False).to_pandas(ignore_metadata=True, integer_object_nulls=True)
        return from_frame(source, frame.reindex(columns=header, fill_value=False), wanted)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, TypeError) as error:
        raise InputError(f"{source}: not a readable Parquet file ({str(error)[:100]})") from None
