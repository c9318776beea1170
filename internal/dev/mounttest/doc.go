// Package mounttest tests a whole mount through its routes, in front of the
// simulator and in fake time. It has no code but its tests.
package mounttest
