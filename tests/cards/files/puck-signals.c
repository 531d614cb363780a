/* This follows puck.c, whose IFDHControl has been renamed to control. It adds the
 * escape that gives the buzzer back. */
#undef IFDHControl

RESPONSECODE IFDHControl(DWORD lun, DWORD code, PUCHAR in, DWORD length, PUCHAR out, DWORD room,
                         LPDWORD out_length) {
    if (length == 3 && !memcmp(in, "\x58\x9B\x01", 3))
        return GIVE("\x00");
    return control(lun, code, in, length, out, room, out_length);
}
