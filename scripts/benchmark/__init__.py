"""The benchmark. The measurements are in `rows`; the other modules run the servers and clients."""
