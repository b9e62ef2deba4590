"""The surrogate's calls, and what authenticates them."""
import random
import struct

import pytest

from harness import wait_for
from harness.surrogate_client import BLOB_MAX, Client, Request, charge, digest, make_blobs, manifest_of


@pytest.fixture
def client(surrogate):
    return Client(surrogate.port).register()


def test_blobs_come_back_until_unstaged(surrogate, client):
    blobs = [make_blobs(1, size)[0] for size in (1, 276, 4096, 4097, 16384, 16385, BLOB_MAX)]
    terms = client.stage(blobs).terms
    assert (terms.used, terms.blobs) == (sum(charge(len(blob)) for blob in blobs), len(blobs))
    assert sorted(path.read_bytes() for path in surrogate.files()) == sorted(blobs)
    assert sum(path.stat().st_blocks * 512 for path in surrogate.files()) <= terms.used
    assert client.holds_exactly(blobs)
    for blob in blobs:
        reply = client.get(blob)
        assert reply.body == blob and "immutable" in reply.headers["Cache-Control"]
    head = client.ask("HEAD", client.path_of(blobs[-1]))
    assert (head.body, head.headers["Content-Length"]) == (b"", str(BLOB_MAX))

    assert client.unstage(blobs[1:] + make_blobs(1)).terms.used == charge(1)
    missing = client.get(blobs[1])
    assert missing.refusal == (404, "missing") and missing.headers["Cache-Control"] == "no-store"
    assert client.holds_exactly(blobs[:1])


def test_multi_get_keeps_the_order_and_marks_gaps(client):
    rng = random.Random(1)
    blobs = [make_blobs(1, rng.choice([1, 300, 32760, 32764, BLOB_MAX]))[0] for _ in range(60)]
    absent = make_blobs(5)
    client.stage(blobs)
    asked = rng.choices(blobs + absent, k=256)
    assert client.get_many(asked) == [None if blob in absent else blob for blob in asked]
    assert client.get_many([]) == []


def test_a_long_list_is_whole(client):
    blobs = make_blobs(1536, 20)
    assert client.holds_exactly([])
    for start in range(0, len(blobs), 512):
        assert client.stage(blobs[start:start + 512]).status == 200
    assert client.holds_exactly(blobs)


def test_a_connection_outlives_refusals(client):
    blobs = make_blobs(3, 50_000)
    staging, connection = client.staging(blobs), client.connect()
    connection.connect()
    socket = connection.sock
    for status in (200, 409):
        connection.request("POST", staging.path, staging.body, staging.headers)
        assert client.hear(connection).status == status
        for blob in blobs + [b"absent"]:
            connection.request("GET", client.path_of(blob))
            assert client.hear(connection).status == (200 if blob in blobs else 404)
    assert connection.sock is socket
    connection.close()


def test_deregistering_drops_everything(surrogate, client):
    blobs = make_blobs(5)
    client.stage(blobs)
    assert client.deregister().status == 200
    assert client.get(blobs[0]).refusal == client.renew().refusal == (410, "unknown")
    wait_for("the folder is empty", lambda: not list(surrogate.dir.iterdir()))


def test_an_upload_dies_with_its_registration(surrogate, client):
    request = client.staging(make_blobs(3))
    connection = client.begin(request, 6000)
    wait_for("the upload has begun", lambda: surrogate.files())
    client.deregister()
    connection.send(request.body[6000:])
    assert client.hear(connection).refusal == (410, "unknown")
    connection.close()
    wait_for("the folder is empty", lambda: not list(surrogate.dir.iterdir()))


def test_a_replay_is_refused(client):
    blobs = make_blobs(2)
    staging, unstaging = client.staging(blobs), client.sign("unstage", digest(blobs[0]))
    assert client.send(staging).status == client.send(unstaging).status == 200
    assert client.send(staging).refusal == (409, "replay")
    assert client.holds_exactly(blobs[1:])
    client.stage(blobs)
    assert client.send(unstaging).refusal == (409, "replay")
    assert client.holds_exactly(blobs)


def test_two_senders_may_overtake_themselves_and_each_other(client):
    requests = [client.sign("renew", sender=sender, counter=base + n)
                for sender, base in ((0, 5), (1, 10**15)) for n in range(20)]
    random.Random(1).shuffle(requests)
    assert {client.send(request).status for request in requests} == {200}
    assert {client.send(request).status for request in requests} == {409}


def test_a_sender_that_lost_count_is_told_where_to_go_on(client):
    client.send(client.sign("renew", counter=5000))
    assert client.renew().body.startswith(b"replay 5000:")
    assert client.send(client.sign("renew", counter=5001)).status == 200


def test_a_replayed_registration_changes_nothing(client):
    before, renewal = (client.id, client.key), client.sign("renew")
    client.send(renewal)
    client.register()
    assert (client.id, client.key) == before and client.metric("clients") == 1
    assert client.send(renewal).status == 409


def test_every_part_of_a_request_is_authenticated(client):
    blobs = make_blobs(2)
    client.stage(blobs)
    good = client.sign("unstage", digest(blobs[0]))
    credential = bytes.fromhex(good.headers["Stagefs-Auth"])
    for at in range(len(credential)):
        flipped = credential[:at] + bytes([credential[at] ^ 1]) + credential[at + 1:]
        reply = client.send(Request(good.path, good.body, {"Stagefs-Auth": flipped.hex()}))
        assert reply.status == (410 if at < 16 else 403)
    forgeries = [
        Request(good.path, good.body, {}),
        Request(good.path, good.body * 2, good.headers),
        Request(good.path, digest(blobs[1]), client.sign("unstage", digest(blobs[0])).headers),
        Request("/v1/deregister", b"", client.sign("renew").headers),
        Request("/v1/stage", client.staging(make_blobs(1)).body, client.staging(make_blobs(1)).headers),
        client.sign("deregister", sender=2, counter=1),
    ]
    for forgery in forgeries:
        assert client.send(forgery).refusal == (403, "forged")
    assert client.holds_exactly(blobs)
    assert client.send(good).status == 200, "a forgery used up the real request's counter"


def test_one_client_cannot_touch_the_blobs_of_another(surrogate, client):
    blobs = make_blobs(3)
    client.stage(blobs)
    other = Client(surrogate.port).register()
    assert other.holds_exactly([]) and other.get(blobs[0]).status == 404
    assert other.unstage(blobs).status == other.stage(blobs).status == other.unstage(blobs).status == 200
    own, other.id = other.id, client.id
    assert other.unstage(blobs).status == other.deregister().status == 403
    other.id = own
    other.stage(blobs)
    other.deregister()
    wait_for("the copies are gone", lambda: client.metric("blobs") == 3)
    assert client.get_many(blobs) == blobs


def test_a_bad_batch_leaves_nothing(surrogate, client):
    blobs = make_blobs(4)
    manifest, data = manifest_of(blobs), b"".join(blobs)
    for covered, rest, refusal in [
        (manifest, data[:-1] + bytes([data[-1] ^ 1]), (403, "forged")),
        (manifest, data[:-1], (400, "malformed")),
        (manifest, data + b"x", (400, "malformed")),
        (manifest[:-1], b"", (400, "malformed")),
        (b"", b"", (400, "malformed")),
        (manifest_of([b""]), b"", (400, "malformed")),
        (manifest_of([bytes(BLOB_MAX + 1)]), bytes(BLOB_MAX + 1), (413, "size")),
        (struct.pack(">I", 513), b"", (413, "size")),
    ]:
        assert client.send(client.sign("stage", covered, rest)).refusal == refusal
        assert not surrogate.files() and client.metric("reserved_bytes") == 0
    assert client.stage(blobs).terms.blobs == 4


def test_requests_outside_the_protocol_are_refused(client):
    blobs = f"/v1/blobs/{client.id.hex()}"
    for method, path, body, headers, status in [
        ("GET", "/v2/renew", None, {}, 404),
        ("GET", "/v1/renew", None, {}, 405),
        ("DELETE", client.path_of(b""), None, {}, 405),
        ("GET", f"{blobs}/..%2f..%2fsecret", None, {}, 404),
        ("GET", blobs, None, {}, 404),
        ("GET", "/v1/blobs/", None, {}, 404),
        ("POST", blobs, bytes(33), {}, 400),
        ("POST", blobs, None, {"Content-Length": 257 * 32}, 413),
        ("POST", "/v1/stage", None, {"Content-Length": 10**12}, 413),
        ("POST", "/v1/stage", None, {"Transfer-Encoding": "chunked"}, 411),
        ("GET", "/", None, {"Cookie": "x" * 12_288}, 431),
        ("POST", "/v1/register", b"short", {}, 400),
        ("POST", "/v1/register", bytes(32), {}, 400),
    ]:
        assert client.ask(method, path, body, headers).status == status, (method, path)
    assert client.metric("clients") == 1


@pytest.mark.parametrize("saved", [b"s3cret", "\ufeff s3cret \r\n".encode(), "s3cret\r\n".encode("utf-16")])
def test_the_operator_can_require_a_token(world, saved):
    (world.dir / "token").write_bytes(saved)
    surrogate = world.start_surrogate("--token-file", world.dir / "token")
    client = Client(surrogate.port)
    assert client.try_register().refusal == client.try_register("guess").refusal == (401, "token")
    client.register("s3cret")
    overheard = {"Stagefs-Token": digest(bytes(client.secret.public_key), digest(b"s3cret")).hex()}
    assert Client(surrogate.port, headers=overheard).try_register().status == 401
    assert "s3cret" not in surrogate.log() + client.ask("GET", "/").body.decode()
