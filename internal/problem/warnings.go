package problem

import "fmt"

// Warnings are told to the caller of a request that succeeds.
type Warnings []string

// Warnf adds a warning.
func (w *Warnings) Warnf(format string, args ...any) { *w = append(*w, fmt.Sprintf(format, args...)) }
