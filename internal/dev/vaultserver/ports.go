package vaultserver

import (
	"errors"
	"net"
	"os"
	"strconv"
	"sync/atomic"
)

// These ports lie below those that systems give to outgoing connections, so a
// node that is down for a while finds its own free again.
const firstPort, portPairs = 20000, 6000

var pairsTried atomic.Int64

func address(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// freePorts returns the first of two free ports: for the API, and for the cluster.
func freePorts() (int, error) {
	for range 100 {
		port := firstPort + 2*((os.Getpid()*100+int(pairsTried.Add(1)))%portPairs)
		if isFree(port) && isFree(port+1) {
			return port, nil
		}
	}
	return 0, errors.New("found no free port on loopback")
}

func isFree(port int) bool {
	listener, err := net.Listen("tcp", address(port))
	return err == nil && listener.Close() == nil
}
