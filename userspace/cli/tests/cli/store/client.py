"""Uses the store as an application would, with redis-py, in both protocol versions."""

import redis

for protocol in (2, 3):
    client = redis.Redis(
        "127.0.0.1", password="sesame", protocol=protocol, client_name="test"
    )
    assert client.ping()
    assert client.info()["state"] == "serving"
    names = [f"{protocol}:{number}".encode() for number in range(1500)]
    blob = bytes(range(256)) * 32

    # The client sends all of this before it reads, and the replies exceed any socket buffer.
    pipeline = client.pipeline(transaction=False)
    for start in range(0, len(names), 50):
        for name in names[start : start + 50]:
            pipeline.set(name, name + blob, nx=True)
        for name in names[start : start + 50]:
            pipeline.get(name)
    replies = pipeline.execute()
    assert [reply for reply in replies if reply is not True] == [
        name + blob for name in names
    ]

    assert client.set(names[0], "again", nx=True) is None
    assert client.mget([names[1], "missing"]) == [names[1] + blob, None]
    assert list(client.scan_iter(f"{protocol}:*", count=200)) == sorted(names)
    assert client.delete(*names, "missing") == len(names)
    assert client.exists(*names) == 0
    assert client.keys() == []
