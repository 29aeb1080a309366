"""Calls the test shop on each address given, with Python's grpcio, and prints what comes back."""

import sys

import grpc


def lookup(name: str) -> bytes:
    """A shop.Lookup, which is one short string in field 1."""
    return bytes([0x0A, len(name)]) + name.encode()


def main(addresses: list[str]) -> None:
    for address in addresses:
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            get: grpc.UnaryUnaryMultiCallable[bytes, bytes]
            get = channel.unary_unary("/shop.Catalog/GetProduct")
            product, call = get.with_call(lookup("boot"), timeout=10)
            stamp = [value for key, value in call.initial_metadata() if key == "stamp-bin"]
            print("edition", product[-1], stamp)
            try:
                get(lookup("missing"), timeout=10)
            except grpc.RpcError as error:
                print(error.code().name, error.details())


if __name__ == "__main__":
    main(sys.argv[1:])
