"""The S3 client against a real server, and against a strict one that plays the faults that S3 documents."""
import contextlib
import errno
import json
import random
import time

import pytest

from harness import s3_mock, wait_for
from harness.buckets import KEY_ID, SECRET
from harness.s3_driver import S3Driver
from harness.s3_mock import Request, cut_short, document, refuse, slow_down

DATA = random.Random(1).randbytes(300_000)
ODD_KEYS = ["plain", "a b+c", "é=&?#%2f", "deep/er/<\"'>", "~*:;,@$!()"]


def connect(world, bucket, url="", endpoint="", env=None, **options):
    driver = S3Driver(world.machine("home"), url or bucket.url("ours"), endpoint or bucket.endpoint,
                      env=bucket.env if env is None else env, **options)
    return world.cleanups.enter_context(contextlib.closing(driver))


@pytest.fixture
def s3(mock_bucket, world):
    mock_bucket.write("ours/data", DATA)
    return connect(world, mock_bucket)


@pytest.fixture(params=["mock_bucket", "seaweed_bucket"])
def bucket(request):
    return request.getfixturevalue(request.param)


def assert_failed(result, error, *words):
    __tracebackhide__ = True
    assert result.error == error and all(word in result.why for word in words), result
    assert SECRET not in result.why and KEY_ID not in result.why


def test_objects_are_written_read_listed_and_deleted(bucket, world):
    s3 = connect(world, bucket, bucket.url("our things/é"))
    bucket.write("our things/élan", b"someone else's")
    for key in ODD_KEYS:
        assert s3.put(key, DATA).why == ""
        assert bucket.read(f"our things/é/{key}") == DATA
        assert s3.get(key, 1234, 200_000).body == DATA[1234:201_234]
    assert s3.put("empty", b"").why == ""
    listing = s3.list()
    sizes = {key: size for key, size, _ in listing.objects}
    assert sizes == dict.fromkeys(ODD_KEYS, len(DATA)) | {"empty": 0}
    assert all(0 <= listing.date - modified < 120 for *_, modified in listing.objects)
    assert [key for key, *_ in s3.list("a b").objects] == ["a b+c"]
    for key, offset in ("absent", 0), ("plain", len(DATA) - 1), ("plain", len(DATA)):
        assert_failed(s3.get(key, offset, 2), errno.ENOENT)
    assert s3.delete("empty").why == s3.delete("absent").why == s3.delete(*ODD_KEYS, "absent").why == ""
    assert list(bucket.objects()) == ["our things/élan"]


def test_a_wrong_key_and_a_missing_bucket_are_named(bucket, world):
    for change, words in (("AWS_ACCESS_KEY_ID", "access key is wrong"),
                          ("AWS_SECRET_ACCESS_KEY", "secret access key is wrong")):
        s3 = connect(world, bucket, env=bucket.env | {change: "x"})
        assert_failed(s3.list(), errno.EKEYREJECTED, words)
    assert_failed(connect(world, bucket, "s3://absent").list(), errno.ENXIO, "absent does not exist")


def test_a_missing_right_is_named_and_not_tried_again(mock_bucket, s3):
    mock_bucket.denied = {"put", "get", "list", "delete"}
    assert_failed(s3.put("new"), errno.EACCES, "s3:PutObject")
    assert_failed(s3.get("data"), errno.EACCES, "s3:GetObject")
    assert_failed(s3.list(), errno.EACCES, "s3:ListBucket")
    assert_failed(s3.delete("data"), errno.EACCES, "s3:DeleteObject")
    assert_failed(s3.delete("data", "other"), errno.EACCES, "s3:DeleteObject")
    assert_failed(s3.delete(""), errno.EINVAL)
    assert mock_bucket.requests.total() == 5


def test_both_styles_of_address_work(mock_bucket, world):
    endpoint = f"http://bucket.localhost:{mock_bucket.port}"
    s3 = connect(world, mock_bucket, endpoint=endpoint)
    assert s3.put("a").why == s3.list().why == s3.delete("b", "c").why == ""
    assert all(is_virtual for *_, is_virtual in mock_bucket.log)
    mock_bucket.has_virtual_hosts = False  # now the host only happens to begin with the bucket's name
    assert [key for key, *_ in s3.list().objects] == ["a"]

    mock_bucket.has_virtual_hosts = True
    mock_bucket.fail("get", refuse(403, "SecondLevelDomainForbidden"))
    s3 = connect(world, mock_bucket, endpoint=f"http://localhost:{mock_bucket.port}")
    assert s3.get("a").body == b"data" and mock_bucket.log[-1][-1]


def test_long_listings_and_deletions_take_several_requests(mock_bucket, s3):
    keys = [f"k {number:04}" for number in range(1100)] + ["k\x01\r"]
    for key in keys:
        mock_bucket.write(f"ours/{key}", b"")
    empty_page = "<IsTruncated>true</IsTruncated><NextContinuationToken>+//+</NextContinuationToken>"
    mock_bucket.fail("list", lambda request: request.answer(200, document("ListBucketResult", empty_page)))
    assert [key for key, *_ in s3.list("k").objects] == sorted(keys)
    assert s3.delete(*keys).why == ""
    assert list(mock_bucket.objects()) == ["ours/data"]
    assert mock_bucket.requests == {"list": 3, "delete_many": 2, "delete": 1}


def test_a_listing_has_a_deadline(mock_bucket, s3):
    mock_bucket.fail("list", Request.fall_silent)
    assert_failed(s3.list(list_milliseconds=100), errno.ETIMEDOUT, "in time")


def test_a_server_without_delete_objects_is_asked_one_at_a_time(mock_bucket, s3):
    mock_bucket.fail("delete_many", refuse(501, "NotImplemented"), None)
    assert s3.delete("a", "data").why == s3.delete("b", "c").why == ""
    assert not mock_bucket.objects() and mock_bucket.requests == {"delete_many": 1, "delete": 4}


def test_pauses_grow_after_503_and_obey_retry_after(mock_bucket, s3):
    times = []

    def busy(request):
        times.append(time.monotonic())
        slow_down(request)
    mock_bucket.fail("put", busy, None)
    assert_failed(s3.put("new", attempts=4), errno.EBUSY, "SlowDown")
    assert len(times) == 4 and all(times[i + 1] - times[i] >= 0.05 * 2 ** i for i in range(3))
    mock_bucket.fail("get", refuse(429, "TooManyRequests", {"Retry-After": 1}))
    started = time.monotonic()
    result = s3.get("data")
    assert result.body == DATA[:4] and time.monotonic() - started >= 1
    assert (result.requests, result.sent, result.received) == (
        mock_bucket.requests.total(), mock_bucket.bytes_received, mock_bucket.bytes_sent)


def test_passing_faults_and_errors_inside_a_200_are_tried_again(mock_bucket, s3):
    def half_a_document(request):
        request.answer(200, request.perform()[1][:-9])
    failed_key = document("DeleteResult", "<Error><Key>a</Key><Code>InternalError</Code></Error>")
    for operation, faults in {"put": [refuse(200, "InternalError"), refuse(400, "RequestTimeout")],
                              "get": [cut_short, refuse(500, "InternalError")],
                              "list": [refuse(200, "SlowDown"), half_a_document],
                              "delete_many": [lambda each: each.answer(200, b"\n " + failed_key)]}.items():
        for fault in faults:
            mock_bucket.fail(operation, fault)
    assert s3.put("new").why == "" and mock_bucket.read("ours/new") == b"data"
    result = s3.get("data", 5, 250_000)
    assert result.body == DATA[5:250_005] and result.progress == sorted(set(result.progress))
    assert len(s3.list().objects) == 2
    assert s3.delete("new", "data").why == "" and not mock_bucket.objects()
    mock_bucket.fail("put", Request.fall_silent)
    assert_failed(s3.put("new", attempts=1, milliseconds=300), errno.ETIMEDOUT)


def test_a_404_means_gone_only_with_the_code_of_s3(mock_bucket, s3):
    for operation, call in (("get", lambda: s3.get("data", attempts=2)),
                            ("list", lambda: s3.list(attempts=2))):
        mock_bucket.fail(operation, lambda request: request.answer(404, b"404 page not found"), 2)
        assert_failed(call(), errno.EPROTO, "404")
    mock_bucket.fail("list", refuse(404, "NoSuchKey"))
    assert_failed(s3.list(attempts=1), errno.EPROTO)
    mock_bucket.fail("delete", lambda request: request.answer(404))
    assert s3.delete("data").why == "" and not mock_bucket.objects()
    mock_bucket.fail("delete", refuse(404, "NoSuchKey"), None)
    assert s3.delete("data").why == ""


def test_a_wrong_region_and_a_wrong_clock_are_corrected_once(mock_bucket, s3, world):
    mock_bucket.region, mock_bucket.clock_offset = "eu-west-3", -3 * 3600
    result = s3.put("new")
    assert (result.why, result.changes) == ("", 1) and abs(result.date - mock_bucket.now()) < 60
    assert s3.get("new").requests == result.requests + 1 <= 4

    with contextlib.closing(s3_mock.MockBucket()) as other:
        moved = {"Location": f"{other.endpoint}/bucket", "x-amz-bucket-region": "eu-west-3"}
        mock_bucket.fail("list", refuse(301, "PermanentRedirect", moved), None)
        assert_failed(s3.list(), errno.EREMOTE, "eu-west-3")
        assert not other.requests


def test_a_range_is_picked_out_if_the_server_ignores_it(mock_bucket, s3):
    mock_bucket.ignores_range = True
    for offset, size in (0, 1), (100_000, 150_000), (299_999, 1), (0, len(DATA)):
        assert s3.get("data", offset, size).body == DATA[offset:offset + size]
    assert_failed(s3.get("data", 299_999, 2), errno.ENOENT)
    mock_bucket.write("ours/large", bytes(8 << 20))
    before = s3.get("data").received
    assert s3.get("large", 10, 10).received - before < 1 << 20


def test_hostile_replies_are_refused(mock_bucket, s3):
    def answer(operation, *reply):
        mock_bucket.heal()
        mock_bucket.fail(operation, lambda request: request.answer(*reply), None)
    answer("get", 206, DATA[:4], {"Content-Range": "bytes 0-3/9"})
    assert_failed(s3.get("data", 1, attempts=1), errno.EPROTO, "wrong range")
    assert_failed(s3.get("data", 0, 3), errno.EMSGSIZE)
    for body in b"<html><body>Sign in to the hotel's network</body></html>", b"<a>" * 99_999, b"\xff\0":
        answer("list", 200, body)
        assert_failed(s3.list(attempts=1), errno.EPROTO, "endpoint")
    answer("put", 200, b"<!DOCTYPE html><html><meta charset=utf-8>Sign in to the hotel's network")
    assert_failed(s3.put("new", attempts=1), errno.EPROTO, "endpoint")
    answer("list", 200, document("ListBucketResult", "<Contents><Key>theirs/a</Key></Contents>"
                                 + s3_mock.elements(IsTruncated="true", NextContinuationToken="again")))
    result = s3.list()
    assert_failed(result, errno.EPROTO, "end")
    assert not result.objects
    answer("put", 400, document("Error", f"<Code>Odd</Code><Message>{KEY_ID}\n{SECRET}</Message>"))
    assert_failed(s3.put("new"), errno.EIO, "Odd", "...\\x0a...")


@pytest.mark.parametrize("source", ["file", "process"])
def test_expired_credentials_are_read_again(mock_bucket, world, source):
    aws = world.folder("home/.aws")
    (aws / "config").write_text(f"[default]\ncredential_process = cat '{aws}/process'\n")

    def sign_in(number, **more):
        key_id, token = f"ASIA{number}", f"token/{number}+" * 99
        mock_bucket.keys[key_id] = SECRET, token
        (aws / "process").write_text(json.dumps(
            {"Version": 1, "AccessKeyId": key_id, "SecretAccessKey": SECRET, "SessionToken": token, **more}))
        if source == "file":
            (aws / "credentials").write_text(f"[default]\naws_access_key_id = {key_id}\n"
                                             f"aws_secret_access_key = {SECRET}\n"
                                             f"aws_session_token = {token}\n")
    sign_in(1)
    s3 = connect(world, mock_bucket, env={})
    assert s3.put("a").why == ""
    mock_bucket.expired.add("ASIA1")
    sign_in(2)
    result = s3.get("a")
    assert (result.body, result.changes, result.requests) == (b"data", 1, 3)
    mock_bucket.expired.add("ASIA2")
    result = s3.get("a")
    assert_failed(result, errno.EKEYEXPIRED, "expired")
    assert "token/" not in result.why and result.requests == 4
    if source == "process":
        sign_in(3, Expiration=s3_mock.iso_time(time.time() + 100))
        s3 = connect(world, mock_bucket, env={})
        sign_in(4)
        wait_for("they are renewed before they expire", lambda: s3.get("a").changes)
