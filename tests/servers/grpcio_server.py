"""A shop that sends its headers before it knows how a call ends, as grpcio's servers may.

It prints its port. Its calls end with the statuses that are its arguments, one after the other.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc


def main(statuses: list[str]) -> None:
    def get_product(request: bytes, context: grpc.ServicerContext) -> bytes:
        context.send_initial_metadata((("shop", "open"),))
        status = grpc.StatusCode[statuses.pop(0)]
        if status != grpc.StatusCode.OK:
            context.abort(status, "as scripted")
        return request

    handler: grpc.RpcMethodHandler[bytes, bytes] = grpc.unary_unary_rpc_method_handler(get_product)
    server = grpc.server(ThreadPoolExecutor(1))
    methods = grpc.method_handlers_generic_handler("shop.Catalog", {"GetProduct": handler})
    server.add_generic_rpc_handlers([methods])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    server.wait_for_termination(120)


if __name__ == "__main__":
    main(sys.argv[1:])
