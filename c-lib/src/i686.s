# The functions on memory that compiled code calls. On the other CPUs, Rust's target for bare metal
# has them. They are not exported from the archive, so they never displace a kernel's own.

.section .text.memcpy, "ax"
.global memcpy, memmove
memcpy:                             # (to, from, size)
memmove:
    push esi
    push edi
    mov edi, [esp + 12]
    mov esi, [esp + 16]
    mov ecx, [esp + 20]
    mov eax, edi
    sub eax, esi
    cmp eax, ecx
    jae 1f                          # `to` is not inside the source, so copy upwards
    lea esi, [esi + ecx - 1]
    lea edi, [edi + ecx - 1]
    std
1:  rep movsb
    cld
    mov eax, [esp + 12]
    pop edi
    pop esi
    ret

.section .text.memset, "ax"
.global memset
memset:                             # (to, byte, size)
    push edi
    mov edi, [esp + 8]
    mov eax, [esp + 12]
    mov ecx, [esp + 16]
    rep stosb
    mov eax, [esp + 8]
    pop edi
    ret

.section .text.memcmp, "ax"
.global memcmp, bcmp
memcmp:                             # (left, right, size)
bcmp:
    push esi
    push edi
    mov esi, [esp + 12]
    mov edi, [esp + 16]
    mov ecx, [esp + 20]
    xor eax, eax                    # with a size of 0, the flags stay at "equal"
    repe cmpsb
    seta al
    sbb eax, 0
    pop edi
    pop esi
    ret

.section .text.strlen, "ax"
.global strlen
strlen:                             # (text)
    mov eax, [esp + 4]
1:  inc eax
    cmp byte ptr [eax - 1], 0
    jne 1b
    dec eax
    sub eax, [esp + 4]
    ret
