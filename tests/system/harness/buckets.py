"""What the two test servers for S3, s3_mock.py and seaweedfs.py, have in common."""
KEY_ID = "AKIASTAGEFSTESTKEY00"
SECRET = "only/for+tests/on+loopback/0123456789abc"


class Bucket:
    """Each kind also has objects(), which maps keys to sizes, read(key), write(key, data) and delete(key)."""

    def __init__(self, name: str, port: int) -> None:
        self.name, self.port, self.region = name, port, "us-east-1"

    @property
    def endpoint(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def env(self) -> dict[str, str]:
        """The credentials, for a program's environment."""
        return {"AWS_ACCESS_KEY_ID": KEY_ID, "AWS_SECRET_ACCESS_KEY": SECRET}

    def url(self, prefix: str = "") -> str:
        return f"s3://{self.name}/{prefix}".rstrip("/")
