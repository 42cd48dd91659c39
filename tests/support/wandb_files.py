"""Reads W&B's offline run files. The format is not public, so only tests rely on it."""

import json
import struct
import time

from wandb.proto.wandb_internal_pb2 import Record

_BLOCK, _HEADER, _FULL, _LAST = 32 * 1024, 7, 1, 4


def _records(content):
    place, pending = _HEADER, b""
    while place + _HEADER <= len(content):
        if _BLOCK - place % _BLOCK < _HEADER:
            place += _BLOCK - place % _BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, place)
        pending += content[place + _HEADER : place + _HEADER + length]
        place += _HEADER + length
        if kind in (_FULL, _LAST) and place <= len(content):
            yield Record.FromString(pending)
            pending = b""


class OfflineRun:
    def __init__(self, path):
        for _ in range(100):  # finish() can return before the file is whole
            self.records = list(_records(path.read_bytes()))
            if self.of("exit"):
                break
            time.sleep(0.1)
        self.info, self.exit_code = self.of("run")[0], self.of("exit")[0].exit_code
        self.rows = [
            {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in row.item}
            for row in self.of("history")
        ]

    def of(self, kind):
        return [getattr(record, kind) for record in self.records if record.WhichOneof("record_type") == kind]

    def column(self, name):
        return [row[name] for row in self.rows if name in row]


def offline_runs(folder):
    return [OfflineRun(path) for path in sorted(folder.glob("**/offline-run-*/*.wandb"))]
