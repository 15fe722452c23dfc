"""The certificate of the HTTPS ports, which is loaded again when it has been renewed."""

import datetime
import logging
import signal
import ssl
from contextlib import suppress
from pathlib import Path

import trio
from cryptography import x509

from p2pstore.errors import InvalidError
from p2pstore.runtime.host.threads import in_thread

log = logging.getLogger(__name__)

_LOOK_SECONDS = 2.0


class Certificate:
    """`context` is for the next connection. Those that are open keep the one that they have."""

    def __init__(self, certificate: Path, key: Path) -> None:
        self._certificate = certificate
        self._key = key
        self._loaded = self._stamps()
        self.context = self._load()

    async def keep_fresh(self, task_status: trio.TaskStatus[None]) -> None:
        """Reload on SIGHUP, and when a file changes. What cannot be used is tried until it can."""
        refusal = ""
        with trio.open_signal_receiver(signal.SIGHUP) as hangups:
            task_status.started()
            while True:
                with trio.move_on_after(_LOOK_SECONDS):
                    await anext(hangups)
                    self._loaded, refusal = [], ""
                try:
                    if await in_thread(self._renew):
                        log.info("loaded the TLS certificate in %s", self._certificate)
                    refusal = ""
                except InvalidError as error:
                    if refusal != (refusal := str(error)):
                        log.warning("the old TLS certificate is still served: %s", error)

    def _renew(self) -> bool:
        if (stamps := self._stamps()) == self._loaded:
            return False
        context = self._load()
        self._check_dates()
        self.context, self._loaded = context, stamps
        return True

    def _stamps(self) -> list[tuple[int, int, int] | None]:
        try:
            found = self._certificate.stat(), self._key.stat()
        except OSError:
            return [None]
        return [(status.st_ino, status.st_size, status.st_ctime_ns) for status in found]

    def _load(self) -> ssl.SSLContext:
        def no_password() -> str:
            raise InvalidError(f"the TLS key in {self._key} has a password: give one without")

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self._certificate, self._key, no_password)
        except OSError as error:
            cause = "they are not a PEM pair" if isinstance(error, ssl.SSLError) else error.strerror
            raise InvalidError(
                f"cannot use {self._certificate} and {self._key} for TLS: {cause}"
            ) from error
        return context

    def _check_dates(self) -> None:
        """OpenSSL would serve a certificate that no client accepts."""
        with suppress(OSError, ValueError, x509.InvalidVersion):  # It has the last word on form.
            leaf = x509.load_pem_x509_certificate(self._certificate.read_bytes())
            first, last = leaf.not_valid_before_utc, leaf.not_valid_after_utc
            if not first <= datetime.datetime.now(datetime.UTC) <= last:
                raise InvalidError(f"{self._certificate} is valid only from {first} to {last}")
