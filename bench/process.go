package main

import (
	"fmt"
	"os"

	"github.com/prometheus/procfs"
)

func processOf(binary string) (procfs.Proc, error) {
	all, err := procfs.AllProcs()
	if err != nil {
		return procfs.Proc{}, err
	}
	for _, p := range all {
		if runs, _ := p.Executable(); runs == binary { // Another may have just ended.
			return p, nil
		}
	}
	return procfs.Proc{}, fmt.Errorf("no process runs %s", binary)
}

// memory is in MB. Both figures count the pages of the binary itself.
type memory struct{ now, peak uint64 }

func memoryOf(binary string) (memory, error) {
	p, err := processOf(binary)
	if err != nil {
		return memory{}, err
	}
	status, err := p.NewStatus()
	return memory{now: status.VmRSS / 1e6, peak: status.VmHWM / 1e6}, err
}

// cpuTimes are the seconds that the plugin, the server and this process, which
// has the clients and the upstream, have run.
type cpuTimes [3]float64

func (r *rig) cpuTimes() (times cpuTimes, err error) {
	plugin, err := processOf(r.binary())
	if err != nil {
		return times, err
	}
	for i, pid := range []int{plugin.PID, r.server.PID(), os.Getpid()} {
		p, err := procfs.NewProc(pid)
		if err != nil {
			return times, err
		}
		stat, err := p.Stat()
		if err != nil {
			return times, err
		}
		times[i] = stat.CPUTime()
	}
	return times, nil
}
