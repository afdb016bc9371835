"""The errors that a user can cure. The command line prints them without a traceback."""


class InputError(ValueError):
    """A mistake in a file, a config or a flag. The message names the place, cause and cure."""


class TooMuchForeground(InputError):
    """A network called more of a volume foreground than can be assembled.

    Untrained networks do. Validation counts the volume as wholly missed, and goes on.
    """


def check_range(name: str, value: float, low: float, high: float = float("inf")) -> None:
    """Refuse a setting outside `low` to `high`, both included."""
    if not low <= value <= high:
        wanted = f"at least {low}" if high == float("inf") else f"a value from {low} to {high}"
        raise InputError(f"{name} is {value}. Give {wanted}.")
