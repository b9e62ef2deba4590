"""A bucket's address and credentials, from arguments, the environment and ~/.aws. No request is sent."""
import contextlib

from harness.s3_driver import S3Driver

KEYS = {"AWS_ACCESS_KEY_ID": "ENV", "AWS_SECRET_ACCESS_KEY": "env/secret"}
CREDENTIALS = """\
# Written by hand, and by three tools.
[default]
aws_access_key_id=DEFAULT
aws_secret_access_key=default/secret

[ work ]  ; the office
   AWS_Access_Key_ID   =\tWORK   # rotated in May
   aws_secret_access_key: "work#secret;="
   aws_session_token = to/ken+==
   a line that means nothing
;aws_session_token = old

[profile pasted]
export AWS_ACCESS_KEY_ID='PASTED'
aws_session_token =
aws_secret_access_key\u00a0=\u00a0pasted/secret

[half]
aws_access_key_id = HALF
"""
CONFIG = """\
[default]
region = eu-west-1
[profile  work]
services = office
s3 =
    addressing_style = virtual
region = office-1
[services office]
dynamodb =
  endpoint_url = http://wrong.test
s3 =
  endpoint_url = https://s3.office.test:9000/
[profile "my own"]
aws_access_key_id = OWN
aws_secret_access_key = own/secret
endpoint_url = http://own.test
[profile half]
aws_secret_access_key = half/secret
[profile sso]
sso_session = company
[profile failing]
credential_process = false half/secret
[profile babbling]
credential_process = echo half/secret
[profile endless]
credential_process = yes
"""


def find(world, url="s3://bucket", **options):
    with contextlib.closing(S3Driver(world.machine("home"), url, **options)) as driver:
        return driver.found


def write_profiles(world, encoding="utf-8", newline="\n"):
    for name, text in ("credentials", CREDENTIALS), ("config", CONFIG):
        (world.folder("home/.aws") / name).write_text(text, encoding, newline=newline)


def test_profiles_are_read_as_people_write_them(world):
    for encoding, newline in ("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"):
        write_profiles(world, encoding, newline)
        assert find(world) == {"url": "https://bucket.s3.eu-west-1.amazonaws.com/key", "region": "eu-west-1",
                               "credentials": ["DEFAULT", "default/secret", ""]}
        assert find(world, profile="work") == {"url": "https://bucket.s3.office.test:9000/key",
                                               "region": "office-1",
                                               "credentials": ["WORK", "work#secret;=", "to/ken+=="]}
    assert find(world, profile="Pasted")["credentials"] == ["PASTED", "pasted/secret", ""]
    assert find(world, profile="my own") == {"url": "http://own.test/bucket/key", "region": "us-east-1",
                                             "credentials": ["OWN", "own/secret", ""]}


def test_arguments_come_before_the_environment_and_that_before_the_profile(world):
    write_profiles(world)
    env = KEYS | {"AWS_PROFILE": "my own", "AWS_SESSION_TOKEN": "token\r", "AWS_DEFAULT_REGION": "env-1",
                  "AWS_ENDPOINT_URL": "http://all.test", "AWS_ENDPOINT_URL_S3": "http://s3.test"}
    assert find(world, env=env) == {"url": "http://s3.test/bucket/key", "region": "env-1",
                                    "credentials": ["ENV", "env/secret", "token"]}
    assert find(world, env=env, endpoint="http://given.test", region="auto", profile="default") == {
        "url": "http://given.test/bucket/key", "region": "auto",
        "credentials": ["DEFAULT", "default/secret", ""]}
    (world.dir / "home/.aws/credentials").rename(world.dir / "home/moved")
    env = {"AWS_PROFILE": "work", "AWS_ACCESS_KEY_ID": "", "AWS_SHARED_CREDENTIALS_FILE": "~/moved"}
    assert find(world, env=env)["credentials"][0] == "WORK"


def test_missing_credentials_are_explained(world):
    assert "AWS_ACCESS_KEY_ID" in find(world)["why"]
    assert "lack AWS_SECRET_ACCESS_KEY" in find(world, env={"AWS_ACCESS_KEY_ID": "ENV"})["why"]
    assert "session token" in find(world, env=KEYS | {"AWS_SESSION_TOKEN": "a\r\nHost: b"})["why"]
    assert "Is a directory" in find(world, env={"AWS_CONFIG_FILE": str(world.dir)})["why"]
    write_profiles(world)
    for profile, words in {"absent": "no profile 'absent'", "half": "lacks aws_secret_access_key",
                           "sso": "credential_process = aws", "failing": "false failed", "babbling": "JSON",
                           "endless": "too much"}.items():
        why = find(world, profile=profile)["why"]
        assert words in why and "half/secret" not in why


def test_addresses(world):
    for url, endpoint, expected in [
            (" S3://b-1//a b/c// ", "", "https://b-1.s3.us-east-1.amazonaws.com/a%20b/c/key"),
            ("s3://with.dot", "", "https://s3.us-east-1.amazonaws.com/with.dot/key"),
            ("s3://b", "HTTPS://Host.Test:443/", "https://host.test/b/key"),
            ("s3://b", "https://b.host.test", "https://b.host.test/key"),
            ("s3://b", "https://host.test/b", "https://host.test/b/key"),
            ("s3://b", "http://[::1]:9000/s3/", "http://[::1]:9000/s3/b/key")]:
        assert find(world, url, endpoint=endpoint, env=KEYS)["url"] == expected
    assert find(world, endpoint="https://s3.us-west-004.provider.test", env=KEYS)["region"] == "us-west-004"
    for options, words in [({"url": "s3://"}, "name"), ({"url": "s3://KEY:hidden@b"}, "--endpoint"),
                           ({"url": "s3://b/a/../c"}, ".."), ({"url": "s3://b/" + "x" * 800}, "longer"),
                           ({"url": "s3://b/a\nb"}, "control"), ({"endpoint": "host.test:9000"}, "https://"),
                           ({"endpoint": "https://KEY:hidden@host.test"}, "user"),
                           ({"endpoint": "http://host.test:99999"}, "not a URL"),
                           ({"region": "a/b"}, "region")]:
        why = find(world, env=KEYS, **options)["why"]
        assert words in why and "hidden" not in why
