"""What an engine is asked and answers, and what engines share: margins, prices and advice."""
