"""The one exception that xcalib raises on purpose."""


class InputError(ValueError):
    """An input or option that xcalib refuses. The message names the cause and the remedy."""
