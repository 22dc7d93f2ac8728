import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pydantic import Field

from slopeline.block import Source
from slopeline.block.settings import COLUMNS, Names, TimeUnit
from slopeline.errors import SettingError
from slopeline.formats import urls
from slopeline.formats.tables.opener import format_of
from slopeline_blocks._shared.paced_source import REALTIME
from slopeline_blocks._shared.table_source import TableSource

_ADDRESS = re.compile(r"([\w.-]*|\[[\da-fA-F:]+\]):\d{1,5}(\?.*)?")


class FileSource(TableSource):
    """Reads a data file: text, a spreadsheet, Parquet or any other format that `diff` reads."""

    class Settings(Source.Settings):
        path: Path = Field(description="The file; `-` is standard input.")
        topic: str | None = Field(
            None, description="Which topic, sheet, group or section, in a file that has several."
        )
        dbc: Path | None = Field(None, description="For a CAN log, the DBC file that decodes it.")
        time: str | None = Field(None, description="The time column. Default: found by its name.")
        time_unit: TimeUnit | None = Field(
            None, description="s, ms, us, ns, or the seconds in one tick. Default: detected."
        )
        axis: str | None = Field(
            None, description="In place of `time`: a column of any quantity, in its own unit."
        )
        delimiter: str | None = Field(
            None, description="Of text: one character, `tab` or `space`. Default: detected."
        )
        header_row: int | None = Field(
            None, ge=0, description="The line with the names, from 1; 0 if none. Default: detected."
        )
        skip_rows: int | None = Field(
            None, ge=0, description="Lines to ignore at the top, other than `header_row`."
        )
        columns: Names | None = COLUMNS
        realtime: bool = REALTIME

    settings: Settings

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        if not url.lower().startswith("file://"):
            name, _, query = url.partition("?")
            if "=" not in query or os.path.lexists(url):
                return {"path": url}
            return {"path": name} | urls.split(f"file://?{query}")[1]
        is_name = "?" not in url or os.path.lexists(unquote(url[7:]))
        path, settings = (unquote(url[7:]), {}) if is_name else urls.split(url)
        return {"path": path} | settings

    def setup(self) -> None:
        super().setup()
        path = self.settings.path
        if str(path) != "-" and not (format_of(path) if path.is_dir() else path.exists()):
            cure = "Check the path."
            if _ADDRESS.fullmatch(path.name):
                cure = f"For a feed, give its scheme, as in tcp://{path.name} or udp://{path.name}."
            raise SettingError("path", f"there is no file {path}. {cure}")
