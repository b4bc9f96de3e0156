"""The paper's algorithm: preprocessing, then iterated conditional modes."""
