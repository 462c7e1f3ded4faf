"""Long work tells how much of it is left."""

from nls_fem.cli import console


def test_the_time_left_follows_the_pace_of_the_present_task(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(console, "monotonic", lambda: clock[0])
    show = console.Console(speaks=True)
    for clock[0], task, done in [(0, "Meshing", 0), (500, "Refining", 2), (560, "Refining", 4)]:
        show(task, done, 10, "")
    assert capsys.readouterr().err.splitlines()[-1] == "Refining 4/10: about 3 min left"
