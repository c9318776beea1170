package main

import (
	"fmt"
	"strings"
)

// printHead starts a Markdown table.
func printHead(columns ...string) {
	fmt.Printf("| %s |\n|%s\n", strings.Join(columns, " | "), strings.Repeat("---|", len(columns)))
}
