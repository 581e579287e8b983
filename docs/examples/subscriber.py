"""Print a daemon's status and events until a run ends. It needs only pyzmq and msgpack.

python subscriber.py ipc://sockets/telemetry
"""

import sys

import msgpack
import zmq

with zmq.Context() as context, context.socket(zmq.SUB) as socket:
    socket.connect(sys.argv[1])
    socket.subscribe(b"status.v1")
    socket.subscribe(b"event.v1")
    while True:
        topic, body = socket.recv_multipart()
        message = msgpack.unpackb(body)
        if topic == b"status.v1":
            stored = message["run"]["stored"] if message["run"] else 0
            print(f"{message['state']}: {stored} frames stored, alarms {message['alarms']}", flush=True)
        elif message["event"] == "run_ended":
            print(f"{message['run']} {message['ending']} with {message['stored']} frames")
            break
