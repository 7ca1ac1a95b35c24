"""Components that can be trusted: groups, smoothing, topics, clusters and intervals."""
