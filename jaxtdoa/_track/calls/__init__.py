"""The arguments of the entry points: checking them, shaping them, and running them where they lie."""
