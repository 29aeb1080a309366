// The golang/groupcache side of the benchmarks. Its roles mirror those in roles.rs.
package main

import (
	"context"
	"fmt"
	"log"
	"math/rand"
	"net/http"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/golang/groupcache"
)

const atOnce = 64

func number(index int) int {
	value, err := strconv.Atoi(os.Args[index])
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func group(memory int64, size int) *groupcache.Group {
	load := func(_ context.Context, _ string, sink groupcache.Sink) error {
		return sink.SetBytes(make([]byte, size))
	}
	return groupcache.NewGroup("blobs", memory, groupcache.GetterFunc(load))
}

// get copies nothing: a ByteView shares the cache's bytes.
func get(group *groupcache.Group, key string) (value groupcache.ByteView) {
	if err := group.Get(context.Background(), key, groupcache.ByteViewSink(&value)); err != nil {
		log.Fatal(err)
	}
	return value
}

// hits prints the nanoseconds of a local hit, on each of several threads at once.
func hits(threads int) {
	const calls = 2_000_000
	blobs := group(64<<20, 100)
	zipf := rand.NewZipf(rand.New(rand.NewSource(1)), 1.001, 1, 999)
	keys := make([]string, 1<<14)
	for i := range keys {
		keys[i] = fmt.Sprint("user:", zipf.Uint64())
		get(blobs, keys[i])
	}
	var running sync.WaitGroup
	start := time.Now()
	for thread := 0; thread < threads; thread++ {
		running.Add(1)
		go func(offset int) {
			defer running.Done()
			for i := 0; i < calls; i++ {
				get(blobs, keys[(offset+i)%len(keys)])
			}
		}(thread * 5000)
	}
	running.Wait()
	fmt.Println(float64(time.Since(start).Nanoseconds()) / calls)
}

func pages(port, size int) {
	blobs := group(64<<20, size)
	length := strconv.Itoa(size)
	page := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Content-Length", length)
		_, _ = get(blobs, r.URL.Path).WriteTo(w)
	}
	log.Fatal(http.ListenAndServe(fmt.Sprint("127.0.0.1:", port), http.HandlerFunc(page)))
}

func forward(isOwner bool, ownerPort, askerPort, size int) {
	owner, asker := fmt.Sprint("http://127.0.0.1:", ownerPort), fmt.Sprint("http://127.0.0.1:", askerPort)
	if isOwner {
		groupcache.NewHTTPPool(owner).Set(owner, asker)
		group(64<<20, size)
		log.Fatal(http.ListenAndServe(fmt.Sprint("127.0.0.1:", ownerPort), nil))
	}
	pool := groupcache.NewHTTPPool(asker)
	pool.Set(owner, asker)
	// The default keeps two idle connections, and would open a new one for most gets.
	transport := &http.Transport{MaxIdleConnsPerHost: 2 * atOnce, DisableCompression: true}
	pool.Transport = func(context.Context) http.RoundTripper { return transport }
	// With no memory there is no hot cache.
	blobs := group(0, 0)
	var gets atomic.Int64
	for n, workers := 0, 0; workers < atOnce; n++ {
		key := fmt.Sprint("key:", n)
		if _, remote := pool.PickPeer(key); remote {
			workers++
			go func() {
				for get(blobs, key).Len() == size {
					gets.Add(1)
				}
				log.Fatal("a get did not come from the owner")
			}()
		}
	}
	time.Sleep(300 * time.Millisecond)
	gets.Store(0)
	fmt.Println("warm")
	time.Sleep(1500 * time.Millisecond)
	fmt.Println(gets.Load())
	time.Sleep(5 * time.Second)
}

func main() {
	switch role := os.Args[1]; role {
	case "hits":
		hits(number(2))
	case "pages":
		pages(number(2), number(3))
	default:
		forward(role == "owner", number(3), number(4), number(5))
	}
}
