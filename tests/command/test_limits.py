import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.command import results, run
from tests.support.project import CONFIG, MINE, write_project


def tower(first, line, height=9):
    lines = [
        f"  a0: {first}",
        *(f"  a{n}: " + line.replace("NOW", f"a{n}").replace("LAST", f"a{n - 1}") for n in range(1, height)),
    ]
    return "\n".join(["figures:", *lines])


def ten(item):
    return f"[{', '.join([item] * 10)}]"


PAST_A_LIMIT = {
    "aliases": (tower("&a0 [1]", "&NOW " + ten("*LAST")), "20,000 values"),
    "merge keys": (tower("&a0 {x: 1}", "&NOW {<<: " + ten("*LAST") + "}"), "20,000 values"),
    "aliases of a long text": (tower("&a0 " + "x" * 50_000, "&NOW " + ten("*LAST"), 3), "1,000,000 characters"),
    "an alias of itself": ("figures: &a [*a]", "32 levels"),
    "nesting by aliases": (tower("&a0 [1]", "&NOW [*LAST]", 60), "32 levels"),
    "nesting": ("figures: " + "[" * 5000 + "]" * 5000, "32 levels"),
    "a large file": ("#" * 1_000_001, "1,000,000 bytes"),
    "interpolated lists": (tower("[1]", ten("'${figures.LAST}'")), "limit of 1,000"),
    "interpolated texts": (tower("x", "${figures.LAST}" * 10), "limit of 1,000"),
    "a chain of interpolations": (tower("x", "${figures.LAST}", 40), "32 levels"),
    "nested interpolations": ("label: " + "${" * 500 + "a" + "}" * 500, "32 levels"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_config_past_a_limit_is_refused_by_its_name(name):
    addition, limit = PAST_A_LIMIT[name]
    write_project(config=f"{CONFIG}\n{addition}\n".encode())
    output = run(*MINE, status=1)
    assert limit in output
    assert len(output.splitlines()) < 5


@pytest.mark.parametrize("argument", ["+figures.a=" + "[" * 500 + "]" * 500, "+figures" + ".a" * 500 + "=1"], ids=len)
def test_so_is_an_argument(argument):
    assert "32 levels" in run(argument, status=1)


def test_so_are_files_that_include_each_other():
    Path("conf/part").mkdir(parents=True)
    for n in range(9):
        included = [f"p{n + 1}@copy{copy}" for copy in range(10)] if n < 8 else []
        Path(f"conf/part/p{n}.yaml").write_text(f"defaults: {[*included, '_self_']}")
    assert "defaults lists expand past the limit of 1,000" in run("--config-dir", "conf", "+part=p0", status=1)


def test_ordinary_aliases_and_interpolations_work():
    write_project(config=f"{CONFIG}\nseed: &three 3\nonline: {{fits: *three}}\nlabel: seed ${{seed}}\n".encode())
    run(*MINE, "hydra.run.dir=run")
    assert len(results()) == 1
    assert all(part in Path("run/config.yaml").read_text() for part in ("fits: 3", "label: seed 3"))


def test_refusals_do_not_wait_for_torch():
    code = "import sys, lightning_drmad.cli; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
