"""The benchmark. `rows` says what is measured; the other modules run servers and clients for it."""
