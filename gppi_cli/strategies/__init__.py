"""The one loop, and the strategies that step it. Knows no kind of problem by name."""
