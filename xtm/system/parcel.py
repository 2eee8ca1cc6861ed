"""What is handed to dask as it is."""

from typing import Any


class Parcel:
    """An opaque wrapper: dask would otherwise walk the content in search of futures and keys."""

    def __init__(self, content: Any) -> None:
        self.content = content
