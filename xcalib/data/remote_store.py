"""A remote Zarr store whose repr and errors show no credentials. Importing this imports zarr."""

from typing import Any

from zarr.storage import FsspecStore

from xcalib.data.locations import Location


class RemoteStore(FsspecStore):
    location: Location

    @classmethod
    def at(cls, location: Location, read_only: bool) -> "RemoteStore":
        options = {**location.options, "use_listings_cache": False}
        with location.filesystem():
            plain = FsspecStore.from_url(location.url, options, read_only)
        store = cls(plain.fs, read_only, plain.path)
        store.location = location
        return store

    def with_read_only(self, read_only: bool = False) -> "RemoteStore":
        return self.at(self.location, read_only)

    async def get(self, *args: Any, **kwargs: Any) -> Any:
        with self.location.hiding_credentials():
            return await super().get(*args, **kwargs)

    async def set(self, *args: Any, **kwargs: Any) -> None:
        with self.location.hiding_credentials():
            await super().set(*args, **kwargs)

    async def delete(self, key: str) -> None:
        with self.location.hiding_credentials():
            await super().delete(key)

    def __repr__(self) -> str:
        return self.location.url
