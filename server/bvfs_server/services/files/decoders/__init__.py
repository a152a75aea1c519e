"""What makes previews of users' files. Only a confined child runs it: see `renditions`."""


class Undecodable(Exception):
    """The message tells the reader why, in a sentence."""
