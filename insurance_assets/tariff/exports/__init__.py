"""A tariff in the languages that rating engines run."""


class InexpressibleError(Exception):
    """A format cannot say exactly what the tariff does. The message says what is in the way."""
