"""The one loop, and the strategies that step it. They know no unknown by name."""
