"""One thin Typer command per file. Each imports the heavy modules only once it runs."""
