import pytest

from slopeline import Pipeline
from support import cli, write_config


async def log(path, values, **settings):
    sink = {"type": "file_sink", "input": "in", "path": path, **settings}
    blocks = {"in": {"type": "push_source", "rate": 10}, "log": sink}
    async with Pipeline({"blocks": blocks}, outputs=[]) as pipeline:
        await pipeline.push({"x": values})


@pytest.mark.parametrize("name", ["log.csv", "log.mcap"])
async def test_a_restart_keeps_the_log_of_a_live_sensor(name, tmp_path):
    contents = []
    for run in range(3):
        await log(tmp_path / name, [run] * 3, existing="keep")
        contents.append((tmp_path / name).read_bytes())
    assert sorted(path.read_bytes() for path in tmp_path.iterdir()) == sorted(set(contents))
    await log(tmp_path / name, [7], existing="replace")
    assert len(list(tmp_path.iterdir())) == 3


def test_by_default_only_what_cannot_be_made_again_is_kept(tmp_path):
    (tmp_path / "in.csv").write_text(text := "".join(f"{n / 10},{n}\n" for n in range(30)))
    (path := tmp_path / "out/log.csv").parent.mkdir()
    path.write_text("earlier")
    config = write_config(tmp_path, {"in": {"type": "simulator"}})
    for source, options in ("stdin://?fields=t,x", {"input": text}), (tmp_path / "in.csv", {}):
        cli("run", config, "--source", source, "-o", path, **options)
        assert len(list(path.parent.iterdir())) == 2
    assert "earlier" in [file.read_text() for file in path.parent.iterdir()]
