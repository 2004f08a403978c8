"""Speed and memory beside peers. See docs/performance.md, and run nothing else meanwhile."""
