"""APT stages, held against thorlabs-apt-protocol and pyftdi."""

import io
import math

import pytest
import thorlabs_apt_protocol as outside

from corsair_hardware import DeviceFault, SettingError
from corsair_hardware.codecs import apt, ftdi

TO_UNIT = {"dest": 0x50, "source": 0x01}
ON_CHANNEL = TO_UNIT | {"chan_ident": 1}
# From pylablib and QMI: counts per degree, units per °/s and per °/s², and the top speed and acceleration.
SCALES = {"kdc101": (1919.6418578623391, 42941.662, 14.657, 25, 25), "k10cr1": (409600 / 3, 7329109, 1502, 10, 20)}


@pytest.fixture
def talk(rig, outside_serial):
    """Talk to an emulated controller through pyftdi, and parse its answers with thorlabs-apt-protocol."""

    def connect(model):
        one = rig(pol_wp=model)
        line = outside_serial(one.pyusb_device("pol_wp"), 115200)

        def send_serial(*messages, wait_s=0.02):
            line.write_data(b"".join(messages))
            one.clock.sleep(wait_s)
            return list(outside.Unpacker(io.BytesIO(line.read_data(4096)), on_error="raise"))

        send_serial(
            outside.hw_no_flash_programming(**TO_UNIT), outside.mod_set_chanenablestate(**ON_CHANNEL, enable_state=1)
        )
        return send_serial

    return connect


@pytest.mark.parametrize("model", SCALES)
def test_every_byte_of_the_driver_is_what_the_outside_library_sends(rig, model):
    counts, velocity, acceleration, top_speed, top_acceleration = SCALES[model]
    one = rig(scan=model)
    received = one.spy("scan", "on_serial_data")
    far = 1.1 * 2**30 // counts  # far enough for the counter to be zeroed
    one.move(scan=-22.5)
    one.move(scan=far)
    keep_alive = outside.mot_ack_dcstatusupdate(**TO_UNIT)
    status = outside.mot_req_dcstatusupdate if model == "kdc101" else outside.mot_req_statusupdate
    sent = [data for (data,) in received if data != keep_alive + status(**ON_CHANNEL)]
    assert len(sent) < len(received)
    assert sent == [
        outside.hw_no_flash_programming(**TO_UNIT),
        outside.hw_stop_updatemsgs(**TO_UNIT),
        outside.mot_move_stop(**ON_CHANNEL, stop_mode=1),
        keep_alive + outside.hw_req_info(**TO_UNIT),
        keep_alive + outside.mod_req_chanenablestate(**ON_CHANNEL),
        outside.mod_set_chanenablestate(**ON_CHANNEL, enable_state=1),
        outside.mot_set_velparams(
            **ON_CHANNEL,
            min_velocity=0,
            acceleration=round(top_acceleration * acceleration),
            max_velocity=math.floor(top_speed * velocity),
        ),
        outside.mot_set_homeparams(
            **ON_CHANNEL,
            home_dir=2,
            limit_switch=1,
            home_velocity=round(10 * velocity),
            offset_distance=round(4 * counts),
        ),
        outside.mot_set_genmoveparams(**ON_CHANNEL, backlash_distance=round(counts)),
        outside.mot_move_home(**ON_CHANNEL),
        outside.mot_move_absolute(**ON_CHANNEL, position=round(-22.5 * counts)),
        outside.mot_move_absolute(**ON_CHANNEL, position=round(far * counts)),
        outside.mot_set_poscounter(**ON_CHANNEL, position=0),
    ]


@pytest.mark.parametrize("model", SCALES)
def test_the_outside_library_drives_the_emulator(talk, model):
    send_serial = talk(model)
    (info,) = send_serial(outside.hw_req_info(**TO_UNIT))  # 90 bytes, so two FTDI packets
    assert (info.model_number.rstrip(b"\0"), info.nchs) == (model.upper().encode(), 1)
    (homed,) = send_serial(outside.mot_move_home(**ON_CHANNEL), wait_s=60)
    assert homed.msg == "mot_move_homed"
    status = outside.mot_req_dcstatusupdate if model == "kdc101" else outside.mot_req_statusupdate
    (moving,) = send_serial(
        outside.mot_move_absolute(**ON_CHANNEL, position=round(-900 * SCALES[model][0])), status(**ON_CHANNEL)
    )
    assert moving.homed and (moving.moving_forward or moving.moving_reverse)
    (done,) = send_serial(wait_s=200)
    assert (done.msg, done.position, done.moving_forward) == (
        "mot_move_completed",
        round(-900 * SCALES[model][0]),
        False,
    )
    (fault,) = send_serial(outside.mod_identify(**ON_CHANNEL))
    assert (fault.msg, fault.msg_ident) == ("hw_richresponse", 0x0223)


def test_our_decoder_reads_what_the_outside_library_reads():
    def both(id_, payload):
        data = id_.to_bytes(2, "little") + bytes([len(payload), 0, 0x81, 0x50]) + payload
        (ours,), _ = apt.decode(data)
        return ours.data, next(outside.Unpacker(io.BytesIO(data), on_error="raise"))

    data, theirs = both(0x0006, bytes(range(1, 5)) + b"KDC101\0\0" + bytes(range(72)))
    assert apt.decode_info(data) == {
        "model": "KDC101",
        "serial": str(theirs.serial_number),
        "firmware": ".".join(map(str, theirs.firmware_version)),
    }
    names = {
        apt.LIMITS: ["forward_limit_switch", "reverse_limit_switch"],
        apt.MOVING: ["moving_forward", "moving_reverse", "jogging_forward", "jogging_reverse"],
        apt.HOMING: ["homing"],
        apt.HOMED: ["homed"],
        sum(apt.FAULTS): ["motion_error", "overtemp", "voltage_fault", "encoder_fault", "error"],
    }
    for id_ in (0x0481, 0x0491):
        for bit in range(32):
            data, theirs = both(id_, bytes.fromhex("0100 feffff80 01020304") + (1 << bit).to_bytes(4, "little"))
            position, bits = apt.decode_status(data)
            assert position == theirs.position
            for mask, flags in names.items():
                assert bool(bits & mask) == any(getattr(theirs, flag) for flag in flags)


@pytest.mark.parametrize(("part", "baud"), [("kdc101", 115200), ("ell0", 9600)])
def test_the_serial_line_is_set_up_as_pyftdi_does_it(rig, outside_serial, part, baud):
    ours, theirs = rig(pol_wp=part), rig(pol_wp=part)
    our_requests, their_requests = ours.spy("pol_wp", "request"), theirs.spy("pol_wp", "request")
    ours.devices.connect()
    line = outside_serial(theirs.pyusb_device("pol_wp"), baud)
    line.set_latency_timer(2 if part == "kdc101" else 8)
    line.set_flowctrl("hw" if part == "kdc101" else "")
    if part == "kdc101":
        line.set_rts(True)
    assert {request for request, _, _ in our_requests} >= set(ftdi.FtdiRequest) - {ftdi.FtdiRequest.MODEM}
    assert set(our_requests) <= set(their_requests)


def test_the_emulator_falls_silent_without_the_keep_alive(talk):
    send_serial, ask = talk("kdc101"), outside.mot_req_dcstatusupdate(**ON_CHANNEL)
    assert sum(len(send_serial(ask)) for _ in range(60)) == 50
    assert len(send_serial(outside.mot_ack_dcstatusupdate(**TO_UNIT), ask)) == 1


def test_updates_left_running_by_another_program_do_no_harm(rig, outside_serial):
    one = rig(pol_wp="kdc101")
    line = outside_serial(one.pyusb_device("pol_wp"), 115200)
    line.write_data(outside.hw_no_flash_programming(**TO_UNIT) + outside.hw_start_updatemsgs(**TO_UNIT))
    line.close()
    assert one.move(pol_wp=30)["pol_wp"] == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize("model", SCALES)
def test_a_month_of_rotation_neither_overflows_nor_drifts(rig, model):
    one = rig(scan=model)
    turns = round(30 * 86400 * SCALES[model][3] / 360)
    for turn in range(0, turns, 20 if model == "k10cr1" else 1000):
        readback = one.move(scan=360 * turn + 22.5)["scan"]
    assert one.true_deg("scan") > 360 * 0.99 * turns
    assert one.error_deg("scan", 22.5, 360) < 1 / SCALES[model][0]
    assert math.remainder(readback, 360) == pytest.approx(22.5, abs=1 / SCALES[model][0])


def test_modulation_keeps_turning_forward_past_the_end_of_the_counter(rig):
    one = rig(pol_wp="k10cr1")
    for step in range(1, 50 * 16):
        one.move(pol_wp=step % 8 * 22.5)
        if step == 1:
            first = one.true_deg("pol_wp")
    assert one.true_deg("pol_wp") - first == pytest.approx((step - 1) * 22.5, abs=1e-5)


def test_a_slower_velocity_is_applied_and_a_faster_one_refused(rig):
    one = rig(pol_wp=("kdc101", {"velocity_deg_s": 0.1}))
    one.move(pol_wp=0)
    start = one.clock.now()
    one.move(pol_wp=80)
    assert one.clock.now() - start == pytest.approx(800, rel=0.05)
    with pytest.raises(SettingError, match="pol_wp: velocity_deg_s may be 10 at most"):
        rig(pol_wp=("k10cr1", {"velocity_deg_s": 11})).devices.connect()


def test_a_controller_that_loses_power_behind_a_live_cable_is_homed_again(rig):
    one = rig(pol_wp="kdc101")
    one.move(pol_wp=30)
    one.bench.devices["pol_wp"]._bits = 0
    with pytest.raises(DeviceFault, match="lost its home"):
        one.move(pol_wp=30)
    one.move(pol_wp=30)
    assert one.error_deg("pol_wp", 30) < 1e-3


def test_a_stage_that_was_turned_by_its_knob_is_put_back(rig):
    one = rig(pol_wp="kdc101")
    one.move(pol_wp=30)
    one.bench.devices["pol_wp"].rotor.turn(33, 0)
    one.move(pol_wp=30)
    assert one.error_deg("pol_wp", 30) < 1e-3


@pytest.mark.parametrize("model", SCALES)
def test_turning_sends_what_the_outside_library_sends(rig, model):
    counts, velocity, acceleration, top_speed, top_acceleration = SCALES[model]
    one = rig(pol_wp=model)
    one.move(pol_wp=0)
    stage, received = one.devices._motors.stage("pol_wp"), one.spy("pol_wp", "on_serial_data")
    stage.start_turning(math.radians(7))
    stage.read_turning()
    stage.stop()
    stage.start_move(0.0)
    status = outside.mot_req_dcstatusupdate if model == "kdc101" else outside.mot_req_statusupdate
    reading = outside.mot_ack_dcstatusupdate(**TO_UNIT) + status(**ON_CHANNEL)
    ramp = {"min_velocity": 0, "acceleration": round(top_acceleration * acceleration)}
    assert [data for (data,) in received] == [
        outside.mot_set_velparams(**ON_CHANNEL, **ramp, max_velocity=math.floor(7 * velocity)),
        outside.mot_move_absolute(**ON_CHANNEL, position=round(21 * 360 * counts)),
        reading,
        outside.mot_move_stop(**ON_CHANNEL, stop_mode=2),
        reading,
        outside.mot_set_velparams(**ON_CHANNEL, **ramp, max_velocity=math.floor(top_speed * velocity)),
        outside.mot_move_absolute(**ON_CHANNEL, position=0),
    ]


@pytest.mark.parametrize(("direction", "sign"), [(1, -1), (2, 1)])  # as pylablib has them for a K10CR1
def test_the_outside_library_turns_the_emulator(talk, direction, sign):
    counts = SCALES["k10cr1"][0]
    send_serial = talk("k10cr1")
    send_serial(outside.mot_move_velocity(**ON_CHANNEL, direction=direction), wait_s=100)
    (turning,) = send_serial(outside.mot_req_statusupdate(**ON_CHANNEL))
    (stopped,) = send_serial(outside.mot_move_stop(**ON_CHANNEL, stop_mode=2), wait_s=2)
    # It wakes at 10°/s and 10°/s², so each ramp takes 1 s and 5°.
    assert turning.position / counts == pytest.approx(sign * 995, abs=1)
    assert stopped.msg == "mot_move_stopped"
    assert (stopped.position - turning.position) / counts == pytest.approx(sign * 5.3, abs=0.4)


@pytest.mark.parametrize("latency_ms", [2, 16, 100])
def test_the_serial_chip_keeps_a_short_reply_until_its_latency_timer_runs_out(rig, outside_serial, latency_ms):
    one = rig(pol_wp="kdc101", emulator={"usb_latency_s": 0})
    line = outside_serial(one.pyusb_device("pol_wp"), 115200)
    line.set_latency_timer(latency_ms)
    line.write_data(outside.hw_no_flash_programming(**TO_UNIT))
    line.read_data(64)  # the timer starts afresh with each packet
    began = one.clock.now()
    line.write_data(outside.mot_req_dcstatusupdate(**ON_CHANNEL))
    assert len(line.read_data_bytes(20, attempt=10)) == 20
    on_the_line_ms = (6 + 20) * 10 / 115.2
    assert 1e3 * (one.clock.now() - began) == pytest.approx(
        math.ceil(on_the_line_ms / latency_ms) * latency_ms, abs=0.1
    )
