"""Lets Hydra read users' YAML files in any common Unicode encoding and with any line ends, within size limits."""

from __future__ import annotations

import codecs
import io
from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import OmegaConf

from lightning_drmad.command import limits
from lightning_drmad.errors import DrMADError

_BYTE_ORDER_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def decoded(path: Path) -> str:
    """Return a config file's text with Unix line ends, in the encoding that its byte-order mark names, or UTF-8."""
    with path.open("rb") as file:
        content = file.read(limits.MOST_BYTES + 1)
    if len(content) > limits.MOST_BYTES:
        raise DrMADError(f"{path} is over the limit of {limits.MOST_BYTES:,} bytes. Keep data in files of its own.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DrMADError(f"{path} is not UTF-8 text (line {line}). Save it with the UTF-8 encoding.") from error
    if "\0" in text:
        raise DrMADError(f"{path} looks like UTF-16 with no byte-order mark. Save it with the UTF-8 encoding.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


class FileConfigSource(file_config_source.FileConfigSource):
    """A replacement for Hydra's reader of config files, which decodes them properly and checks their size.

    Hydra's own reads a byte-order mark as text, and then silently misses the `# @package` line. This class has the same
    name because Hydra accepts a second source for a scheme only under the first one's name.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.exists():
            raise ConfigLoadError(f"Config not found: {path}")
        text = decoded(path)
        stream = io.StringIO(text)
        stream.name = str(path)  # for YAML's error messages
        limits.check_yaml(stream, path)
        header = self._get_header_dict(text.removeprefix("---\n"))
        limits.check_override(header["package"] or "")
        return ConfigResult(
            config=OmegaConf.load(stream),
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header=header,
        )


def register() -> None:
    """Make Hydra read config files through `FileConfigSource`."""
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource
