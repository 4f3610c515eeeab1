"""The simulated experiments of the five papers, run again. Each module gives one section of docs/papers.md."""
