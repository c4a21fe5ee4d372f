"""Speed, memory and forecast quality, each beside a peer in the same run."""
