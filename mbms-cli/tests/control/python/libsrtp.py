"""libsrtp 2 through ctypes, since the Python binding has neither AES-GCM nor the MKI."""

import ctypes as c
import ctypes.util

LIBRARY = c.CDLL(ctypes.util.find_library("srtp2") or "libsrtp2.so.1")
LIBRARY.srtp_init()
ANY_INBOUND, ANY_OUTBOUND = 2, 3


class MasterKey(c.Structure):
    _fields_ = (("key", c.c_char_p), ("mki", c.c_char_p), ("mki_size", c.c_uint))


class Policy(c.Structure):
    _fields_ = (
        ("ssrc_type", c.c_int),
        ("ssrc", c.c_uint),
        ("rtp", c.c_int * 6),
        ("rtcp", c.c_int * 6),
        ("key", c.c_char_p),
        ("keys", c.POINTER(c.POINTER(MasterKey))),
        ("key_count", c.c_ulong),
        ("unset", c.c_void_p * 8),
    )


class Srtcp:
    """One direction under AEAD_AES_128_GCM, with a key as the API takes it."""

    def __init__(self, key: dict[str, str], direction: int = ANY_INBOUND) -> None:
        secret = bytes.fromhex(key["master_key"] + key["master_salt"])
        master = MasterKey(secret, bytes.fromhex(key["id"]), 4)
        policy = Policy(ssrc_type=direction, keys=c.pointer(c.pointer(master)), key_count=1)
        LIBRARY.srtp_crypto_policy_set_aes_gcm_128_16_auth(policy.rtp)
        LIBRARY.srtp_crypto_policy_set_aes_gcm_128_16_auth(policy.rtcp)
        self.session = c.c_void_p()
        assert LIBRARY.srtp_create(c.byref(self.session), c.byref(policy)) == 0

    def _call(self, name: str, packet: bytes, *rest: int) -> bytes:
        buffer, length = c.create_string_buffer(packet, len(packet) + 256), c.c_int(len(packet))
        status = getattr(LIBRARY, name)(self.session, buffer, c.byref(length), *rest)
        assert status == 0, f"{name} gave error {status} for {packet.hex()}"
        return buffer.raw[: length.value]

    def protect(self, packet: bytes) -> bytes:
        return self._call("srtp_protect_rtcp_mki", packet, 1, 0)

    def unprotect(self, packet: bytes) -> bytes:
        """Fails for a wrong tag, and for an index that it has seen."""
        return self._call("srtp_unprotect_rtcp_mki", packet, 1)
