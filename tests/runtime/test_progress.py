from hpscnn.runtime import progress as module
from hpscnn.runtime.progress import progress, say, warn


def test_short_work_leaves_no_trace_in_a_log(capsys):
    assert list(progress(range(3), label="work")) == [0, 1, 2]
    assert capsys.readouterr() == ("", "")


def test_long_work_logs_whole_lines(capsys, monkeypatch):
    monkeypatch.setattr(module, "LOG_INTERVAL", 0)
    with progress(total=2, label="work") as bar:
        bar.update()
        bar.update()
    log = capsys.readouterr().err
    assert "\r" not in log and [line[:9] for line in log.splitlines()] == ["work: 0/2", "work: 1/2", "work: 2/2"]


def test_followers_only_warn(capsys, monkeypatch):
    monkeypatch.setattr(module, "is_leader", lambda: False)
    monkeypatch.setattr(module, "LOG_INTERVAL", 0)
    list(progress(range(3), label="work"))
    say("hello")
    warn("odd")
    assert capsys.readouterr() == ("", "warning: odd\n")
