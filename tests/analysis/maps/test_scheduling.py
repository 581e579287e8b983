from dask.delayed import delayed

from corsair_analysis.maps import scheduling


def test_a_map_is_finished_before_the_frames_of_later_ones_are_held(monkeypatch):
    monkeypatch.setattr(scheduling, "MAX_THREADS", 1)
    held, most = set(), []

    def add_up(number, dark):
        held.add(number)
        most.append(len(held))

    def finish(number, demodulator, *sums):
        held.remove(number)
        return number

    darks = [delayed(float)(exposure) for exposure in (1, 2)]
    maps = [
        delayed(finish)(number, delayed(str)(number), *(delayed(add_up)(number, dark) for dark in darks))
        for number in range(40)
    ]
    with scheduling.computer(None) as compute:
        assert compute(maps, lambda fraction: None) == list(range(40))
    assert max(most) == 1
