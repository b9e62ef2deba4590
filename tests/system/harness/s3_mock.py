"""An S3 server in the test's own process. It is as strict as Amazon's, counts requests, and plays faults.

botocore checks every signature. Each fault is a function of the request; see `MockBucket.fail`.
"""
import base64
import collections
import email.utils
import hashlib
import http.server
import re
import socket
import threading
import time
from calendar import timegm
from urllib.parse import parse_qsl, quote, quote_plus, unquote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from .buckets import KEY_ID, SECRET, Bucket

AUTHORIZATION = re.compile(r"AWS4-HMAC-SHA256 Credential=([^/]+)/(\d{8})/([^/]+)/s3/aws4_request, ?"
                           r"SignedHeaders=([a-z0-9;-]+), ?Signature=([0-9a-f]{64})")
NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
OPERATIONS = ("put", "get", "list", "delete", "delete_many")


class Refusal(Exception):
    def __init__(self, status, code, headers=None, **fields):
        self.status, self.headers = status, headers or {}
        self.body = document("Error", elements(**{"Code": code, "Message": "Refused.", **fields}))


def elements(**fields):
    return "".join(f"<{name}>{escape(str(value))}</{name}>" for name, value in fields.items())


def document(root, content):
    namespace = "" if root == "Error" else f' xmlns="{NAMESPACE}"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{namespace}>{content}</{root}>'.encode()


def iso_time(seconds):
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))


class Request(http.server.BaseHTTPRequestHandler):
    """One request, with its `operation`, `key`, `query` and `body`."""
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.mock = self.server.mock
        self.mock.connections.add(self.connection)

    def handle(self):
        try:
            super().handle()
        except OSError:
            pass  # the client has hung up
        finally:
            self.mock.connections.discard(self.connection)

    def log_message(self, *_):
        pass

    def do_GET(self):
        length = int(self.headers.get("Content-Length", 0))
        self.body = self.rfile.read(length)
        if len(self.body) < length:
            return self.hang_up()
        self.parse_target()
        fault = self.mock.admit(self)
        try:
            self.authenticate()
            (fault or Request.serve)(self)
        except Refusal as refusal:
            self.answer(refusal.status, refusal.body, refusal.headers)

    do_PUT = do_POST = do_DELETE = do_GET

    def parse_target(self):
        path, _, query = self.path.partition("?")
        self.plain_path, self.query = unquote(path), dict(parse_qsl(query, keep_blank_values=True))
        host = self.headers["Host"].rpartition(":")[0]
        self.is_virtual = host.endswith(".localhost") and self.mock.has_virtual_hosts
        if self.is_virtual:
            self.bucket, self.key = host.removesuffix(".localhost"), self.plain_path[1:]
        else:
            self.bucket, _, self.key = self.plain_path[1:].partition("/")
        if self.key:
            self.operation = self.command.lower()
        elif self.command == "POST" and "delete" in self.query:
            self.operation = "delete_many"
        else:
            self.operation = "list" if self.command == "GET" else "other"

    def authenticate(self):
        mock, headers = self.mock, self.headers
        if not (match := AUTHORIZATION.fullmatch(headers.get("Authorization", ""))):
            raise Refusal(403, "AccessDenied")
        key_id, day, region, names, signature = match.groups()
        mock.key_ids.add(key_id)
        moment, names = headers.get("x-amz-date", ""), names.split(";")
        required = {"host", "x-amz-date", "x-amz-content-sha256"}
        required |= {name.lower() for name in headers if name.lower().startswith("x-amz-")}
        if not required <= set(names) or any(name not in headers for name in names) or day != moment[:8]:
            raise Refusal(400, "InvalidRequest")
        if region != mock.region:
            raise Refusal(400, "AuthorizationHeaderMalformed", Region=mock.region)
        if key_id not in mock.keys:
            raise Refusal(403, "InvalidAccessKeyId", AWSAccessKeyId=key_id)
        secret, token = mock.keys[key_id]
        if headers.get("x-amz-security-token") != token:
            raise Refusal(400, "InvalidToken")
        if key_id in mock.expired:
            raise Refusal(400, "ExpiredToken", **{"Token-0": token})
        if abs(timegm(time.strptime(moment, "%Y%m%dT%H%M%SZ")) - mock.now()) > 15 * 60:
            raise Refusal(403, "RequestTimeTooSkewed", ServerTime=iso_time(mock.now()))
        request = AWSRequest(self.command, f"http://{headers['Host']}{quote(self.plain_path)}",
                             {name: headers[name] for name in names}, params=self.query)
        request.context["timestamp"] = moment
        signer = S3SigV4Auth(Credentials(key_id, secret, token), "s3", region)
        canonical = signer.canonical_request(request)
        if signature != signer.signature(signer.string_to_sign(request, canonical), request):
            raise Refusal(403, "SignatureDoesNotMatch", AWSAccessKeyId=key_id, CanonicalRequest=canonical)
        if headers["x-amz-content-sha256"] != hashlib.sha256(self.body).hexdigest():
            raise Refusal(400, "XAmzContentSHA256Mismatch")

    def answer(self, status, body=b"", headers=None, length=None):
        headers = {"Date": email.utils.formatdate(self.mock.now(), usegmt=True),
                   "Content-Length": len(body) if length is None else length, **(headers or {})}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        with self.mock.lock:
            self.mock.bytes_sent += len(body)
        self.wfile.write(f"HTTP/1.1 {status} X\r\n{lines}\r\n".encode() + body)

    def hang_up(self):
        self.close_connection = True

    def fall_silent(self):
        self.hang_up()
        self.mock.closing.wait()

    def serve(self):
        self.answer(*self.perform())

    def perform(self):
        """Does what the request asks. Returns the status, the body and the headers."""
        if not self.bucket:
            return 200, document("ListAllMyBucketsResult", "<Buckets/>"), {}
        if self.bucket != self.mock.name:
            raise Refusal(404, "NoSuchBucket")
        if self.operation not in OPERATIONS:
            raise Refusal(405, "MethodNotAllowed")
        if self.operation in self.mock.denied:
            raise Refusal(403, "AccessDenied")
        if len(self.key.encode()) > 1024:
            raise Refusal(400, "KeyTooLongError")
        with self.mock.lock:
            return getattr(self, f"perform_{self.operation}")()

    def perform_put(self):
        if "Content-Length" not in self.headers:
            raise Refusal(411, "MissingContentLength")
        self.mock.write(self.key, self.body)
        return 200, b"", {}

    def perform_get(self):
        if self.key not in self.mock.content:
            raise Refusal(403, "AccessDenied") if "list" in self.mock.denied else Refusal(404, "NoSuchKey")
        data = self.mock.content[self.key]
        match = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not match or self.mock.ignores_range:
            return 200, data, {}
        first, last = int(match[1]), min(int(match[2]), len(data) - 1)
        if first > last:
            raise Refusal(416, "InvalidRange")
        return 206, data[first:last + 1], {"Content-Range": f"bytes {first}-{last}/{len(data)}"}

    def perform_delete(self):
        self.mock.delete(self.key)
        return 204, b"", {}

    def perform_delete_many(self):
        if self.headers.get("Content-MD5") != base64.b64encode(hashlib.md5(self.body).digest()).decode():
            raise Refusal(400, "InvalidDigest")
        try:
            keys = [each.text for each in ElementTree.fromstring(self.body).iterfind("{*}Object/{*}Key")]
        except ElementTree.ParseError:
            keys = []
        if not 0 < len(keys) <= 1000:
            raise Refusal(400, "MalformedXML")
        if "delete" in self.mock.denied:
            errors = "".join(f"<Error>{elements(Key=key, Code='AccessDenied')}</Error>" for key in keys)
            return 200, document("DeleteResult", errors), {}
        for key in keys:
            self.mock.delete(key)
        return 200, document("DeleteResult", ""), {}

    def perform_list(self):
        if self.query.get("list-type") != "2":
            raise Refusal(400, "InvalidArgument")
        after = base64.b64decode(self.query.get("continuation-token", ""))[3:].decode()
        keys = sorted(key for key in self.mock.content
                      if key.startswith(self.query.get("prefix", "")) and key > after)
        page, is_encoded = keys[:self.mock.page_size], self.query.get("encoding-type") == "url"
        content = elements(Name=self.mock.name, IsTruncated=str(page != keys).lower())
        for key in page:
            fields = elements(Key=quote_plus(key, "/") if is_encoded else key,
                              Size=len(self.mock.content[key]),
                              LastModified=iso_time(self.mock.modified[key]))
            content += f"<Contents>{fields}</Contents>"
        if page != keys:  # like Amazon's, the token has characters that must be escaped
            token = base64.b64encode(b"\xfb\xff\xfe" + page[-1].encode()).decode()
            content += elements(NextContinuationToken=token)
        return 200, document("ListBucketResult", content + elements(EncodingType="url") * is_encoded), {}


def refuse(status, code, headers=None, **fields):
    """A fault. With status 200, it is an error inside a success."""
    def fault(_):
        raise Refusal(status, code, headers, **fields)
    return fault


def cut_short(request):
    """A fault: the request takes effect, but the connection ends in the middle of the reply."""
    status, body, headers = request.perform()
    if body:
        request.answer(status, body[:len(body) // 2], headers, length=len(body))
    request.hang_up()


def corrupt(request):
    """A fault: every byte of the reply's body is wrong."""
    status, body, headers = request.perform()
    request.answer(status, body.translate(bytes(range(255, -1, -1))), headers)


slow_down = refuse(503, "SlowDown")


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def server_bind(self):
        """Leaves out the base class's look-up of this host's name."""
        self.socket.bind(self.server_address)


class MockBucket(Bucket):
    """Tests may change any attribute while it runs."""

    def __init__(self, name="bucket"):
        self.lock, self.closing, self.connections = threading.RLock(), threading.Event(), set()
        self.content, self.modified = {}, {}  # by key
        self.keys = {KEY_ID: (SECRET, None)}  # the secret and the session token
        self.expired = set()  # key IDs
        self.key_ids = set()  # that requests have named
        self.denied = set()  # of "put", "get", "list" and "delete"
        self.clock_offset = 0  # seconds
        self.page_size = 1000
        self.ignores_range = False
        self.has_virtual_hosts = True  # at BUCKET.localhost, which libcurl takes for loopback
        self.requests = collections.Counter()  # by operation, refused ones too
        self.log = []  # the operation, the key, the Range header and whether the host named the bucket
        self.bytes_received = self.bytes_sent = self.most_stored = 0
        self.faults = collections.defaultdict(collections.deque)
        self.server = Server(("127.0.0.1", 0), Request)
        self.server.mock = self
        super().__init__(name, self.server.socket.getsockname()[1])
        threading.Thread(target=self.server.serve_forever, args=(0.1,), daemon=True).start()

    def now(self):
        return time.time() + self.clock_offset

    def fail(self, operation, fault, times=1):
        """Calls `fault(request)` for the next requests of that kind. With times=None, until heal()."""
        with self.lock:
            self.faults[operation].append([fault, times])

    def heal(self):
        with self.lock:
            self.faults.clear()

    def admit(self, request):
        """Counts a request, and returns its fault or None."""
        with self.lock:
            self.requests[request.operation] += 1
            self.bytes_received += len(request.body)
            self.log.append((request.operation, request.key, request.headers["Range"], request.is_virtual))
            if not (faults := self.faults[request.operation]):
                return None
            fault, times = faults[0]
            if times == 1:
                faults.popleft()
            elif times:
                faults[0][1] -= 1
            return fault

    def objects(self):
        with self.lock:
            return {key: len(data) for key, data in self.content.items()}

    def read(self, key):
        return self.content[key]

    def write(self, key, data):
        with self.lock:
            self.content[key], self.modified[key] = data, self.now()
            self.most_stored = max(self.most_stored, sum(map(len, self.content.values())))

    def delete(self, key):
        with self.lock:
            self.content.pop(key, None)

    def close(self):
        self.closing.set()
        self.server.shutdown()
        self.server.server_close()
        for connection in list(self.connections):
            try:
                connection.shutdown(socket.SHUT_RDWR)
            except OSError:
                pass
