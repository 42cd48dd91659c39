import gzip
import hashlib
import io
import struct
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
import torch
from lightning_drmad.recipes import mnist, omniglot
from lightning_drmad.recipes.digits import Digits
from PIL import Image

from lightning_drmad import DrMADError

IMAGES = torch.randint(0, 256, (3, 784), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
FILES = {
    "train-images-idx3-ubyte": struct.pack(">4I", 0x803, 3, 28, 28) + IMAGES.numpy().tobytes(),
    "train-labels-idx1-ubyte": struct.pack(">2I", 0x801, 3) + bytes([7, 0, 9]),
}


def write(folder, rename=str, pack=bytes):
    for name, content in FILES.items():
        path = Path(folder, rename(name))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pack(content))


@pytest.fixture
def mirror(tmp_path):
    """A loopback server of the folder `served`."""
    (tmp_path / "served").mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served"))
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}).start()
    yield f"http://127.0.0.1:{server.server_port}/"
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize(
    ("rename", "pack"),
    [
        (str, bytes),
        (lambda name: f"{name}.gz", gzip.compress),
        (lambda name: f"{name}.gz", bytes),  # a browser unzipped it and kept the name
        (lambda name: f"MNIST/raw/{name}", bytes),
        (lambda name: name.replace("-idx", ".idx"), bytes),
        (lambda name: f"{name}/{name}", bytes),
    ],
)
def test_mnist_is_read_in_every_usual_layout(rename, pack):
    write("my data", rename, pack)
    images, labels = mnist.read_mnist("my data", "train", None)
    assert torch.equal(images, IMAGES)
    assert labels.tolist() == [7, 0, 9]


@pytest.mark.parametrize(
    "pack", [lambda c: c[:-1], lambda c: c[:6], lambda c: gzip.compress(c)[:-9], lambda c: b"<html>" * 9]
)
def test_a_damaged_file_is_named(pack):
    write("data", pack=pack)
    with pytest.raises(DrMADError, match="train-images-idx3-ubyte is truncated"):
        mnist.read_mnist("data", "train", None)


@pytest.mark.parametrize(("count", "limit"), [(3, "2,352 bytes that it states"), (2**31, "250,000,000 bytes")])
def test_a_file_that_unpacks_too_far_is_refused(count, limit):
    endless = gzip.compress(bytes(2**24)) * 1000
    Path("images.gz").write_bytes(gzip.compress(struct.pack(">4I", 0x803, count, 28, 28)) + endless)
    with pytest.raises(DrMADError, match=f"limit of {limit}"):
        mnist.read_idx(Path("images.gz"), 3)


def test_so_are_a_download_an_archive_and_a_drawing(mirror, monkeypatch):
    for module in (mnist, omniglot):
        monkeypatch.setattr(module, "MOST_BYTES", 1000)
    write("served", lambda name: f"{name}.gz", gzip.compress)
    with pytest.raises(DrMADError, match="unpacks past the limit of 1,000 bytes"):
        mnist.read_mnist("data", "train", mirror)
    with zipfile.ZipFile("served/images_a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/Greek/character01/1.png", bytes(2000))
    with pytest.raises(DrMADError, match="unpacks past the limit of 1,000 bytes"):
        omniglot.read_alphabets("served", ["Greek"], None)
    Path("wide/Greek/character01").mkdir(parents=True)
    Image.new("1", (5000, 5)).save("wide/Greek/character01/1.png")
    with pytest.raises(DrMADError, match="limit of 1000 pixels"):
        omniglot.read_alphabets("wide", ["Greek"], None)


def test_several_jobs_download_the_same_files_at_once(mirror, monkeypatch):
    write("served", lambda name: f"{name}.gz", gzip.compress)
    monkeypatch.setattr(mnist, "CHECKSUMS", {name: hashlib.md5(content).hexdigest() for name, content in FILES.items()})
    with ThreadPoolExecutor(4) as jobs:
        for folder in map(str, range(10)):
            for images, _ in jobs.map(partial(mnist.read_mnist, folder, "train"), [mirror] * 4):
                assert torch.equal(images, IMAGES)
            assert sorted(path.name for path in Path(folder).iterdir()) == [f"{name}.gz" for name in FILES]


def test_missing_data_is_downloaded_and_checked(mirror, monkeypatch):
    for source in (None, mirror):
        with pytest.raises(DrMADError, match=r"Put train-images-idx3-ubyte, .* in .*data"):
            mnist.read_mnist("data", "train", source)
    write("served", lambda name: f"{name}.gz", gzip.compress)
    with pytest.raises(DrMADError, match="wrong checksum"):
        mnist.read_mnist("data", "train", mirror)
    assert not Path("data").exists()
    monkeypatch.setattr(mnist, "CHECKSUMS", {name: hashlib.md5(content).hexdigest() for name, content in FILES.items()})
    assert torch.equal(mnist.read_mnist("data", "train", mirror)[0], IMAGES)
    assert torch.equal(mnist.read_mnist("data", "train", None)[0], IMAGES)


def test_omniglot_is_downloaded_and_read_zipped_or_unpacked(mirror, monkeypatch):
    with zipfile.ZipFile(archive := Path("served/images_tiny.zip"), "w") as tiny:
        for character, drawing in ((c, d) for c in range(2) for d in range(3)):
            picture, png = Image.new("1", (105, 105), 1), io.BytesIO()
            picture.paste(0, (0, 0, 15 * (1 + drawing), 15 * (1 + character)))
            picture.save(png, "png")
            tiny.writestr(f"images_tiny/Greek/character0{character}/{drawing}.png", png.getvalue())
    monkeypatch.setattr(omniglot, "CHECKSUMS", {archive.name: hashlib.md5(archive.read_bytes()).hexdigest()})
    with pytest.raises(DrMADError, match=r"Greek are missing\. Put images_tiny\.zip"):
        omniglot.read_alphabets("zipped", ["Greek"], None)
    (zipped,) = omniglot.read_alphabets("zipped", ["Greek"], mirror)
    assert zipped.sum((2, 3)).tolist() == [[16, 32, 48], [32, 64, 96]]
    zipfile.ZipFile(archive).extractall("unpacked/omniglot-py")
    assert torch.equal(omniglot.read_alphabets("unpacked", ["Greek"], None)[0], zipped)
    with pytest.raises(DrMADError, match=r"images_background\.zip and images_evaluation\.zip"):
        omniglot.read_alphabets("full", ["Hebrew"], mirror)
    Path("zipped", archive.name).write_bytes(archive.read_bytes()[:-30])
    with pytest.raises(DrMADError, match="truncated"):
        omniglot.read_alphabets("zipped", ["Greek"], None)


def test_the_checksums_are_those_of_the_real_files(full_data):
    for name, checksum in mnist.CHECKSUMS.items():
        content = mnist.locate(str(full_data / "mnist"), name, None).read_bytes()
        assert hashlib.md5(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content).hexdigest() == checksum


def test_noise_and_wrong_labels_fall_where_they_are_said_to():
    clean, spoiled = Digits(), Digits(noisy_pixels=0.5, wrong_labels=0.5)
    assert torch.equal((clean.images != spoiled.images).any(0), spoiled.is_noisy)
    assert (clean.labels != spoiled.labels).nonzero().tolist() == spoiled.is_mislabelled.nonzero().tolist()
    assert (spoiled.is_noisy.sum(), spoiled.is_mislabelled.sum()) == (392, 1000)
