"""S3's error codes, and which of them stands for each failure of the store."""

from p2pstore import errors
from p2pstore.http.exchange import CutShortError

_CODES = {
    400: """AuthorizationHeaderMalformed AuthorizationQueryParametersError BadDigest EntityTooLarge
        EntityTooSmall IncompleteBody InvalidArgument InvalidBucketName InvalidDigest InvalidPart
        InvalidPartOrder InvalidRequest InvalidURI KeyTooLongError MalformedTrailerError
        MalformedXML MaxMessageLengthExceeded MetadataTooLarge RequestHeaderSectionTooLarge
        RequestTimeout XAmzContentSHA256Mismatch""",
    403: "AccessDenied InvalidAccessKeyId QuotaExceeded RequestTimeTooSkewed SignatureDoesNotMatch",
    404: "NoSuchBucket NoSuchKey NoSuchUpload",
    409: "BucketAlreadyOwnedByYou BucketNotEmpty",
    411: "MissingContentLength",
    412: "PreconditionFailed",
    416: "InvalidPartNumber InvalidRange",
    500: "InternalError",
    501: "NotImplemented",
    503: "ServiceUnavailable SlowDown",
}
_STATUS = {code: status for status, codes in _CODES.items() for code in codes.split()}
# The first that matches holds. Clients try a 503 again.
_TRANSLATIONS = (
    (errors.NoBucketError, "NoSuchBucket"),
    (errors.NotFoundError, "NoSuchKey"),
    (errors.NotEmptyError, "BucketNotEmpty"),
    (errors.ConditionError, "PreconditionFailed"),
    (errors.QuotaError, "QuotaExceeded"),
    (errors.TooLargeError, "EntityTooLarge"),
    (errors.InvalidError, "InvalidRequest"),
    (errors.CorruptError, "InternalError"),
)


class S3Error(Exception):
    def __init__(self, code: str, message: str, *headers: tuple[str, str]) -> None:
        super().__init__(message)
        self.code = code
        self.status = _STATUS[code]
        self.headers = headers


FAILURES = (S3Error, errors.P2PStoreError, CutShortError)


def translate(error: Exception) -> S3Error:
    if isinstance(error, S3Error):
        return error
    if isinstance(error, CutShortError):
        code = "RequestTimeout" if error.stalled else "IncompleteBody"
        return S3Error(code, "the request's body stopped before its end")
    codes = (code for kind, code in _TRANSLATIONS if isinstance(error, kind))
    return S3Error(next(codes, "ServiceUnavailable"), str(error))


def not_implemented(what: str) -> S3Error:
    return S3Error("NotImplemented", f"p2pstore does not support {what[:200]}")
