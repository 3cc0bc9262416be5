"""Other people's files, turned into examples: images, tables, public data sets and benchmarks."""
