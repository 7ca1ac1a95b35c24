import pytest

from sparse_io import _machine


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/jobs/night\n",
            {
                "jobs/night/cpu.max": "max 100000",
                "jobs/cpu.max": "250000 100000",
                "jobs/night/memory.max": "1048576",
                "memory.max": "max",
            },
        ),
        (
            "2:cpu,cpuacct:/unmounted\n1:memory:/job\n",
            {
                "cpu/cpu.cfs_quota_us": "300000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "1048576",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits(monkeypatch, tmp_path, membership, files):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(_machine, "_MOUNT", tmp_path)
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "membership")
    assert _machine.core_limit() == 64
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (_machine.core_limit(), _machine.memory_limit()) == (3, 2**20)
