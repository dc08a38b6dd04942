"""Each model beside the tools that a user would pick instead. docs/benchmarks.md has the method."""
