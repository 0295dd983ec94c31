"""The two ways in which a spec gives no numbers."""


class Refused(Exception):
    """The spec must be refused, by a message that holds one of `names`."""

    def __init__(self, reason, *names):
        super().__init__(f"{reason}: {', '.join(names)}")
        self.reason = reason
        self.names = names


class Failed(Exception):
    """One run must fail, with the status of this name."""

    def __init__(self, status):
        super().__init__(status)
        self.status = status
