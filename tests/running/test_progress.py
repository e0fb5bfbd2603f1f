from feynkac.running.progress import progress_bar
from tests.running.walk import Walk


def test_the_bar_is_shown_only_when_asked_for(capsys):
    Walk().run()
    assert capsys.readouterr().err == ""
    run = Walk()
    next(run)
    run.run(progress=True)
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("Walk", "1/10", "10/10"))


def test_a_fraction_is_rounded(capsys):
    temperatures = iter([1 / 3, 0.7, 1.0])
    with progress_bar("Tempering", lambda: (next(temperatures), 1.0), True) as refresh:
        refresh()
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("0.333/1 ", "100%"))
