// A real golang/groupcache node, for tests/go_pool.rs.
//
// Usage: node OWN_URL PEER_URL...
// GET /get?key=K reads through the pool, and GET /loads counts this node's loads.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"strings"

	"github.com/golang/groupcache"
)

func main() {
	own := os.Args[1]
	groupcache.NewHTTPPool(own).Set(os.Args[1:]...)
	load := func(_ context.Context, key string, sink groupcache.Sink) error {
		return sink.SetString("go:" + key)
	}
	group := groupcache.NewGroup("things", 64<<20, groupcache.GetterFunc(load))

	http.HandleFunc("/get", func(w http.ResponseWriter, r *http.Request) {
		var value string
		err := group.Get(r.Context(), r.URL.Query().Get("key"), groupcache.StringSink(&value))
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		fmt.Fprint(w, value)
	})
	http.HandleFunc("/loads", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, group.Stats.LocalLoads.Get())
	})
	log.Fatal(http.ListenAndServe(strings.TrimPrefix(own, "http://"), nil))
}
