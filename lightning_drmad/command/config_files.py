"""Lets Hydra read users' YAML files in any common Unicode encoding and with any line ends, within size limits."""

from __future__ import annotations

import io
import re
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import OmegaConf

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.command import limits

# YAML takes a no-break space for a letter, so one that stands where a space belongs changes a key or a value.
_MISPLACED_SPACE = re.compile(r"(?:^|[:-]) *[\xa0\u2007\u202f]|[\xa0\u2007\u202f] *$")


def decoded(path: Path) -> str:
    """Return a config file's text with Unix line ends, in the encoding that its byte-order mark names, or UTF-8."""
    with path.open("rb") as file:
        content = file.read(limits.MOST_BYTES + 1)
    if len(content) > limits.MOST_BYTES:
        raise DrMADError(f"{path} is over the limit of {limits.MOST_BYTES:,} bytes. Keep data in files of its own.")
    try:
        text = content.decode(yaml.reader.Reader(content).encoding)
    except yaml.reader.ReaderError as error:
        raise DrMADError(
            f"{path} is not UTF-8 text, or has a control character (position {error.position}). Save it with the UTF-8 "
            "encoding."
        ) from error
    return io.StringIO(text.removeprefix("\ufeff"), newline=None).read()


def _refuse_what_cannot_be_seen(text: str, path: Path) -> None:
    if not text.strip():
        raise DrMADError(f"{path} is empty. Save your settings in it, or write {{}} if it is to set nothing.")
    for number, line in enumerate(text.split("\n"), 1):
        unquoted = re.split("[#'\"]", line, maxsplit=1)[0]
        if line.strip() and _MISPLACED_SPACE.search(unquoted):
            raise DrMADError(f"{path} has a no-break space in line {number}. Type an ordinary space in its place.")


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
        _refuse_what_cannot_be_seen(text, path)
        try:
            limits.check_yaml(stream, path)
            config = OmegaConf.load(stream)
        except yaml.MarkedYAMLError as error:
            if error.problem_mark and "\t" in text.split("\n")[line := error.problem_mark.line]:
                raise DrMADError(f"{path} has a tab in line {line + 1}. YAML needs spaces there.") from error
            raise
        header = self._get_header_dict(text.removeprefix("---\n"))
        limits.check_override(header["package"] or "")
        return ConfigResult(
            config=config,
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header=header,
        )


def register() -> None:
    """Make Hydra read config files through `FileConfigSource`."""
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource
