package acceptance

import (
	"strings"
)

// enableAuth enables an auth method at its usual path, with the consumer's policy for its logins.
func (s *stage) enableAuth(method string) {
	if !strings.Contains(s.vault("auth", "list"), method+"/") {
		s.vault("auth", "enable", method)
		s.vault("policy", "write", "consumer", inProject(s.t, "examples/policies/consumer.hcl"))
	}
}

func (s *stage) withToken(token string) *stage {
	someone := *s
	someone.token = token
	return &someone
}

// asAppRole returns the stage of a consumer that has signed in as a new AppRole.
func (s *stage) asAppRole(name string) *stage {
	s.enableAuth("approle")
	role := "auth/approle/role/" + name
	s.vault("write", role, "token_policies=consumer")
	return s.withToken(s.vault("write", "-field=token", "auth/approle/login",
		"role_id="+s.field(role+"/role-id", "role_id"),
		"secret_id="+s.vault("write", "-f", "-field=secret_id", role+"/secret-id")))
}

// asPerson returns the stage of a consumer who has signed in by password, and whose entity has their name.
func (s *stage) asPerson(name string) *stage {
	const password = "password=for this test"
	s.enableAuth("userpass")
	s.vault("write", "auth/userpass/users/"+name, password, "token_policies=consumer")
	person := s.withToken(s.vault("write", "-field=token", "auth/userpass/login/"+name, password))
	s.vault("write", "identity/entity/id/"+person.entityID(), "name="+name)
	return person
}

func (s *stage) entityID() string { return s.field("auth/token/lookup-self", "entity_id") }
