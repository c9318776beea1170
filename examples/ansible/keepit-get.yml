# Makes one request to Keepit with a fresh token, and revokes the token.
#   ansible-playbook keepit-get.yml [-e keepit_role=ROLE[/ACCOUNT]] [-e keepit_mount=PATH]
# The modules read VAULT_ADDR and VAULT_TOKEN.
- name: Use a Keepit token
  hosts: localhost
  gather_facts: false
  vars:
    keepit_role: backup-reader
    keepit_mount: "{{ lookup('env', 'KEEPIT_MOUNT') or 'keepit' }}"
  tasks:
    # Ansible ignores a variable that nothing uses, and hvac would drop an empty
    # account. Either could give a token in the role's own account.
    - name: Refuse what would be ignored
      ansible.builtin.assert:
        that:
          - query('varnames', '^keepit_(account|role.|mount.)') == []
          - keepit_role is match('[^-/][^/]*(/[A-Za-z0-9_-]+)?$')
        fail_msg: "usage: keepit-get.yml [-e keepit_role=ROLE[/ACCOUNT]] [-e keepit_mount=PATH]"
        quiet: true

    # A task runs once. A lookup under vars: would make a new token at every use.
    - name: Get a token
      community.hashi_vault.vault_read:
        path: "{{ keepit_mount | trim('/') }}/creds/{{ keepit_role }}"
      register: lease
      no_log: true
      ignore_errors: true

    - name: Show the cause of a failure, which no_log hides
      ansible.builtin.fail:
        msg: "{{ lease.module_stderr | default(lease.msg) }}"
      when: lease is failed

    - name: Use the token, and revoke it whatever happens
      vars:
        token: "{{ lease.data.data }}"
      block:
        - name: Ask Keepit whose it is
          ansible.builtin.uri:
            url: "{{ token.url }}/users/"
            url_username: "{{ token.username }}"
            url_password: "{{ token.password }}"
            force_basic_auth: true
            return_content: true
          register: reply
          check_mode: false

        - name: Show the answer
          ansible.builtin.debug:
            var: reply.content
      always:
        - name: Revoke the token
          community.hashi_vault.vault_write:
            path: sys/leases/revoke
            data:
              lease_id: "{{ lease.data.lease_id }}"
          changed_when: false
          # The read makes a token under --check too.
          check_mode: false
