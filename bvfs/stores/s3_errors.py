"""What S3's and boto3's errors mean to a user, in words that quote no credential."""

from botocore import exceptions as sdk

from bvfs.stores.bucket import host_of
from bvfs.stores.protocol import StoreError, StoreRefused, StoreUnavailable

_SET_KEYS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_WRONG_REGION = ("the bucket is in another region", "Set AWS_REGION to the bucket's")
_BAD_TOKEN = ("the session token is wrong or has expired", "Renew the credentials")
_REFUSALS = {
    "NoSuchBucket": ("the bucket does not exist", "Check its name and the endpoint, or create it"),
    "InvalidBucketName": ("the bucket's name is not valid", "Check its name"),
    "InvalidAccessKeyId": ("the credentials are wrong: the access key is unknown", _SET_KEYS),
    "SignatureDoesNotMatch": ("the credentials are wrong: the secret key differs", _SET_KEYS),
    "AccessDenied": (
        "access is denied",
        "Check that the credentials may list, read, write and delete in the bucket",
    ),
    "ExpiredToken": _BAD_TOKEN,
    "InvalidToken": _BAD_TOKEN,
    "InvalidTokenId": _BAD_TOKEN,
    "AuthorizationHeaderMalformed": _WRONG_REGION,
    "PermanentRedirect": _WRONG_REGION,
    "RequestTimeTooSkewed": ("this machine's clock is far from the store's", "Set the clock"),
    "InvalidObjectState": ("the object is archived", "Restore it with the provider's tools"),
}
RENEWABLE = {code for code, told in _REFUSALS.items() if told == _BAD_TOKEN or _SET_KEYS in told}


def status_of(error: sdk.ClientError) -> int:
    return error.response["ResponseMetadata"]["HTTPStatusCode"]


def code_of(error: sdk.ClientError) -> str:
    return error.response.get("Error", {}).get("Code") or ""


def refusal(url: str, code: str) -> StoreRefused | None:
    """The meaning of an error code that the store answered, if it is a known one."""
    return StoreRefused(url, *_REFUSALS[code]) if code in _REFUSALS else None


def lasting_or_passing(url: str, endpoint: str, error: Exception) -> StoreError:
    """The meaning of a failure that came with no answer from the store."""
    host, kind = host_of(endpoint), type(error).__name__
    match error:
        case sdk.NoCredentialsError() | sdk.PartialCredentialsError():
            return StoreRefused(url, "no credentials were found", _SET_KEYS)
        case sdk.ProfileNotFound():
            return StoreRefused(url, "the AWS profile does not exist", "Check AWS_PROFILE")
        case sdk.SSLError() if "CERTIFICATE_VERIFY_FAILED" in str(error):
            why = f"the certificate of {host} is not trusted"
            return StoreRefused(url, why, "Check the endpoint, or set AWS_CA_BUNDLE")
        case sdk.HTTPClientError() if "Invalid header" in str(error):
            return StoreRefused(url, "the credentials are malformed", "Remove any line break")
        case sdk.ReadTimeoutError() | sdk.ConnectTimeoutError():
            return StoreUnavailable(url, f"{host} did not answer in time")
        case sdk.ConnectionError():
            return StoreUnavailable(url, f"{host} cannot be reached")
        case sdk.CredentialRetrievalError():
            return StoreUnavailable(url, "the credentials could not be fetched")
        case sdk.BotoCoreError() if not isinstance(
            error, sdk.HTTPClientError | sdk.IncompleteReadError
        ):
            return StoreRefused(url, f"the AWS settings do not work ({kind})", "Check them")
    return StoreUnavailable(url, f"the connection to {host} broke, or its reply was cut short")
