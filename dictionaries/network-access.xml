<?xml version="1.0" encoding="UTF-8"?>
<!-- Those AVPs of RFC 7155 that gateways put into credit requests. -->
<dictionary>
  <avp code="4" name="NAS-IP-Address" type="OctetString"/>
  <avp code="5" name="NAS-Port" type="Unsigned32"/>
  <avp code="6" name="Service-Type" type="Enumerated"/>
  <avp code="7" name="Framed-Protocol" type="Enumerated"/>
  <avp code="8" name="Framed-IP-Address" type="OctetString"/>
  <avp code="11" name="Filter-Id" type="UTF8String"/>
  <avp code="30" name="Called-Station-Id" type="UTF8String"/>
  <avp code="31" name="Calling-Station-Id" type="UTF8String"/>
  <avp code="32" name="NAS-Identifier" type="UTF8String"/>
  <avp code="46" name="Acct-Session-Time" type="Unsigned32"/>
  <avp code="61" name="NAS-Port-Type" type="Enumerated"/>
  <avp code="87" name="NAS-Port-Id" type="UTF8String"/>
  <avp code="95" name="NAS-IPv6-Address" type="OctetString"/>
  <avp code="96" name="Framed-Interface-Id" type="Unsigned64"/>
  <avp code="97" name="Framed-IPv6-Prefix" type="OctetString"/>
  <avp code="363" name="Accounting-Input-Octets" type="Unsigned64"/>
  <avp code="364" name="Accounting-Output-Octets" type="Unsigned64"/>
  <avp code="365" name="Accounting-Input-Packets" type="Unsigned64"/>
  <avp code="366" name="Accounting-Output-Packets" type="Unsigned64"/>
</dictionary>
