"""Quotas as S3 clients and the command line meet them."""

import io
import json

import pytest
from botocore.exceptions import ClientError

from tests.support import s3 as support
from tests.support.s3 import MIB, refused


def test_a_put_past_the_quota_is_refused_before_its_body_and_not_tried_again(
    sites, s3, credentials, bucket
):
    sites["p1"].set_bucket(bucket, quota="3MiB")
    s3.put_object(Bucket=bucket, Key="a", Body=bytes(2 * MIB))
    with pytest.raises(ClientError, match=r"QuotaExceeded.*quota of 3 MiB") as caught:
        s3.put_object(Bucket=bucket, Key="b", Body=bytes(2 * MIB))
    answer = caught.value.response["ResponseMetadata"]
    assert (answer["HTTPStatusCode"], answer["RetryAttempts"]) == (403, 0)

    path, length = f"/{bucket}/b", {"Content-Length": str(1024 * MIB)}
    headers = support.signed(credentials, "PUT", path, b"", length, claimed_hash="UNSIGNED-PAYLOAD")
    with support.connect(credentials["endpoint"]) as connection:
        connection.request("PUT", path, None, headers)
        assert support.answer(connection).code == "QuotaExceeded"


def test_copies_and_parts_count_but_new_metadata_and_smaller_versions_pass(sites, s3, bucket):
    s3.put_object(Bucket=bucket, Key="a", Body=bytes(10 * MIB))
    sites["p1"].set_bucket(bucket, quota="10MiB")
    source, place = {"Bucket": bucket, "Key": "a"}, {"Bucket": bucket, "Key": "b"}
    with refused("QuotaExceeded"):
        s3.copy_object(**place, CopySource=source)
    place["UploadId"] = s3.create_multipart_upload(**place)["UploadId"]
    with refused("QuotaExceeded"):
        s3.upload_part(**place, PartNumber=1, Body=b"x")
    with refused("QuotaExceeded"):
        s3.upload_part_copy(**place, PartNumber=1, CopySource=source)
    s3.copy_object(**source, CopySource=source, MetadataDirective="REPLACE", Metadata={"a": "b"})
    s3.upload_fileobj(io.BytesIO(bytes(9 * MIB)), bucket, "a")
    assert s3.head_object(**source)["ETag"].endswith('-2"')


def test_the_commands_set_list_and_delete(sites):
    def run(*arguments, **options):
        done = sites.run("p3", *arguments, **options)
        return (done.stdout + done.stderr).decode()

    assert "no buckets" in run("bucket", "list")
    assert "`bucket create` makes one" in run("bucket", "set", "logs", "--quota", "1GB", status=1)
    run("put", "-", "logs/a", stdin=bytes(500))
    assert "like 500GB" in run("bucket", "set", "logs", "--quota", "lots", status=2)
    assert "quota of 2 kB, and holds 500 B" in run("bucket", "set", "logs", "--quota", "2 kb")
    assert " ".join(run("bucket", "list").split()[5:]) == "logs 1 500 B 2 kB (25% used) home"
    assert "quota of 2 kB" in run("put", "-", "logs/b", stdin=bytes(1501), status=1)
    assert "over its quota" in run("bucket", "set", "logs", "--quota", "0")
    (seen,) = sites.json("p2", "bucket", "list", "p3")
    assert (seen["name"], seen["objects"], seen["size"], seen["quota"]) == ("logs", 1, 500, 0)
    assert json.loads(run("bucket", "set", "logs", "--quota", "None", "--json"))["quota"] is None
    assert "has objects" in run("bucket", "delete", "logs", status=1)
    run("rm", "logs/a")
    assert sites.json("p3", "bucket", "delete", "logs") == {"name": "logs", "warnings": []}
    assert sites.json("p3", "bucket", "list") == []
