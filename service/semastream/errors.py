"""What the service raises."""


class FatalError(Exception):
    """Something that only a person can mend. The message says what happened and what to do, and holds no secret."""


class RetriableError(Exception):
    """A passing fault. The stage drops what it holds in memory and starts again from what is committed."""
