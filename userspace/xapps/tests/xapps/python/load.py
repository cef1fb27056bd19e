"""Five E2 nodes that attach phones until a file appears. Each report must get one control, and nothing else may come."""

import collections
import json
import os
import sys
import time

from e2node import ATTACH, PATIENCE_S, Node

INTERVAL_S, MAX_WAITING = 0.025, 200

address, stop_file = sys.argv[1:]
nodes = [Node(address, number) for number in range(1, 6)]
for node in nodes:
    node.set_up()
waiting, roles, calls, progress = {}, collections.Counter(), 0, time.monotonic()
while (is_running := not os.path.exists(stop_file)) or waiting:
    for node in nodes:
        if is_running and len(waiting) < MAX_WAITING:
            waiting[calls] = node
            node.report(calls, ATTACH, calls % 3)
            calls += 1
        while message := node.poll():
            assert message[0] == "RICcontrolRequest", message
            call, _, role = node.decision(message[1])
            assert waiting.pop(call) is node
            roles[role] += 1
            progress = time.monotonic()
            if roles.total() % 100 == 0:
                print("100 answers", flush=True)
    assert time.monotonic() - progress < PATIENCE_S, f"no answer to {list(waiting)}"
    time.sleep(INTERVAL_S)
print(json.dumps({"calls": calls, **roles}))
